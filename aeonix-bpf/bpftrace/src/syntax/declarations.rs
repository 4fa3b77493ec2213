//! From the parser's pairs to the tree: types and C declarations.

use std::collections::VecDeque;
use std::rc::Rc;

use pest::iterators::Pair;

use super::ast::{Base, Layer, Member, Packing, TypeName};
use super::build::{Builder, first, optional, parts};
use super::{Rule, integer};
use crate::{Problem, Result};

impl Builder<'_> {
    pub fn type_name(&mut self, pair: Pair<'_, Rule>) -> Result<TypeName> {
        let (span, parts) = (self.span(&pair), &mut parts(pair));
        let base = self.base(first(parts))?.into();
        Ok(TypeName { base, layers: self.layers(parts)?, span })
    }

    /// One for each declarator.
    pub fn members(&mut self, pair: Pair<'_, Rule>) -> Result<Vec<Member>> {
        let (span, mut declarators) = (self.span(&pair), parts(pair));
        let base = Rc::new(self.base(first(&mut declarators))?);
        let member = |declarator| {
            let parts = &mut parts(declarator);
            let mut layers = self.layers(parts)?;
            let callback = optional(parts, Rule::callback).and_then(|pair| pair.into_inner().next());
            let base = if callback.is_some() { Base::Named("void".into()).into() } else { Rc::clone(&base) };
            layers.extend(callback.iter().map(|_| Layer::Pointer));
            let name = callback.or_else(|| optional(parts, Rule::word)).map(|name| name.as_str().into());
            layers.extend(self.layers(parts)?);
            let width = optional(parts, Rule::width).and_then(|pair| pair.into_inner().next());
            let bits = width.map(|width| self.argument(width)).transpose()?;
            Ok(Member { name, ty: TypeName { base, layers, span }, bits, packing: self.packing(parts)? })
        };
        declarators.into_iter().map(member).collect()
    }

    fn layers(&mut self, parts: &mut VecDeque<Pair<'_, Rule>>) -> Result<Vec<Layer>> {
        let is_layer =
            |part: &mut Pair<'_, Rule>| [Rule::star, Rule::length, Rule::dimension].contains(&part.as_rule());
        let (mut layers, mut arrays) = (Vec::new(), 0);
        while let Some(pair) = parts.pop_front_if(is_layer) {
            if pair.as_rule() == Rule::star {
                layers.push(Layer::Pointer);
                arrays = layers.len();
            } else {
                // The first of several lengths is the outermost.
                layers.insert(arrays, Layer::Array(self.optional_expression(&mut self::parts(pair))?));
            }
        }
        Ok(layers)
    }

    fn base(&mut self, pair: Pair<'_, Rule>) -> Result<Base> {
        let (rule, text) = (pair.as_rule(), pair.as_str());
        let parts = &mut parts(pair);
        let name = |parts: &mut _| optional(parts, Rule::word).map(|name| name.as_str().to_owned());
        Ok(match rule {
            Rule::type_of => Base::Of(self.argument(first(parts))?),
            Rule::c_words => Base::Named(parts.iter().map(Pair::as_str).collect::<Vec<_>>().join(" ")),
            Rule::structure => {
                let (is_union, packing) = (first(parts).as_str() == "union", self.packing(parts)?);
                parts.retain(|part| part.as_rule() != Rule::attribute);
                let name = name(parts);
                let mut read = |all: Pair<'_, Rule>| {
                    all.into_inner().map(|member| self.members(member)).collect::<Result<Vec<_>>>()
                };
                let members = parts.pop_front().map(&mut read).transpose()?;
                let members = members.map(|members| members.into_iter().flatten().collect());
                Base::Structure { name, is_union, members, packing }
            }
            Rule::enumeration => {
                let name = name(parts);
                let mut enumerator = |pair| {
                    let parts = &mut self::parts(pair);
                    Ok((first(parts).as_str().to_owned(), self.optional_expression(parts)?))
                };
                let all = optional(parts, Rule::enumerators)
                    .map(|all| all.into_inner().map(&mut enumerator).collect());
                Base::Enumeration { name, enumerators: Option::<Result<_>>::transpose(all)? }
            }
            _ => Base::Named(text.into()),
        })
    }

    fn packing(&self, parts: &VecDeque<Pair<'_, Rule>>) -> Result<Packing> {
        let mut packing = Packing::default();
        for attribute in parts.iter().filter(|part| part.as_rule() == Rule::attribute) {
            packing.is_packed |= attribute.as_str().contains("packed");
            if let Some((_, rest)) = attribute.as_str().split_once("aligned") {
                let number = rest.split(['(', ')']).nth(1).and_then(|number| integer(number.trim()));
                let wrong =
                    || Problem::new(self.span(attribute), "an alignment is a power of two, up to 4096");
                packing.alignment =
                    Some(number.filter(|it| it.is_power_of_two() && *it <= 4096).ok_or_else(wrong)?);
            }
        }
        Ok(packing)
    }
}
