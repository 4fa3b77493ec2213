//! Operations on strings and bytes.

use super::expressions::Want;
use super::{Generator, Type};
use crate::draft::removable;

impl Generator {
    pub fn text(&mut self, want: &Want) -> String {
        self.choose(
            want,
            &[
                (6, |this, want| {
                    let [left, right] = [(); 2].map(|()| this.expression(&want.ty, want.depth));
                    Some(format!("({left} + {right})"))
                }),
                (2, |this, want| {
                    Some(this.with_part(&want.ty, want.depth, |text, part| format!("({text} - {part})")))
                }),
                (3, |this, want| {
                    Some(this.through_name(&want.ty, want.depth, |this, text| this.slice(text, want.depth)))
                }),
                (4, |this, want| (want.ty == Type::String).then(|| this.interpolation(Type::is_simple))),
                (1, |this, want| {
                    let other = if want.ty == Type::String { Type::Bytes } else { Type::String };
                    Some(format!("({} as {})", this.expression(&other, want.depth), want.ty))
                }),
                (1, |this, want| (want.ty == Type::String).then(|| this.array_text(want.depth))),
                (1, |this, want| (want.ty == Type::String).then(|| this.word(want.depth))),
                (6, |this, want| this.offered(&want.ty)),
            ],
        )
    }

    pub fn text_number(&mut self, want: &Want) -> Option<String> {
        let ty = self.text_type()?;
        Some(match self.dice.below(4) {
            3 => format!("f\"{{{}}}\".to_int().or(-1)", self.place(&Type::is_simple, false, 0)?.0),
            0 => format!("{}.len()", self.expression(&ty, want.depth)),
            1 => self.with_part(&ty, want.depth, |text, part| format!("{text}.find({part}).or(-1)")),
            _ => self.through_name(&ty, want.depth, |this, text| {
                let index = this.number_below(&format!("{text}.len()"), want.depth);
                format!("guard {text}.len() > 0 {{ {text}[{index}] + 0 }} fall {{ -1 }}")
            }),
        })
    }

    pub fn text_condition(&mut self, want: &Want) -> Option<String> {
        let (ty, method) = (self.text_type()?, self.dice.pick(&["contains", "starts_with", "ends_with"]));
        Some(self.with_part(&ty, want.depth, |text, part| format!("{text}.{method}({part})")))
    }

    fn word(&mut self, depth: usize) -> String {
        let text = self.expression(&Type::String, depth);
        match self.dice.pick(&["", " ", "a", "ab"]) {
            "" => format!("({text}).trim()"),
            separator => format!("({text}).split(\"{separator}\").join(\"|\")"),
        }
    }

    /// Most of its bytes are letters, so that it does not always end at once.
    fn array_text(&mut self, depth: usize) -> String {
        let count = self.dice.within(1..=20);
        let bytes = self.several(count, ", ", |this| match this.dice.below(6) {
            0 => format!("(({}) as u8)", this.number_below("128", depth.min(1))),
            _ => format!("({} as u8)", this.dice.within(97..=122)),
        });
        format!("([{bytes}] as string)")
    }

    /// Joins a text and something to look for in it, which is often there.
    fn with_part(&mut self, ty: &Type, depth: usize, join: impl FnOnce(&str, &str) -> String) -> String {
        if self.dice.one_in(3) {
            return self.through_name(ty, depth, |this, text| join(text, &this.slice(text, 0)));
        }
        join(&self.expression(ty, depth), &self.expression(ty, depth.min(1)))
    }

    /// A slice of the named text.
    fn slice(&mut self, text: &str, depth: usize) -> String {
        let (start, value) = (self.name("t"), self.number_below(&format!("({text}.len() + 1)"), depth));
        let range = match self.dice.below(4) {
            0 => format!("{start}.."),
            1 => format!("..{start}"),
            _ => format!(
                "{start}..{start} + {}",
                self.number_below(&format!("({text}.len() - {start} + 1)"), depth)
            ),
        };
        format!("({{ reg {start}: int = {value}; {text}[{range}] }})")
    }

    /// An f-string of variables that have such types.
    pub fn interpolation(&mut self, is_allowed: fn(&Type) -> bool) -> String {
        let count = self.dice.within(1..=3);
        let pieces = self.several(count, "", |this| {
            let words = this.dice.pick(&["", "", " ", "n=", "{{", "é"]);
            let hole = this
                .place(&is_allowed, false, 0)
                .map(|(place, ty)| format!("{{{place}{}}}", this.format(&ty)));
            removable(&(words.to_owned() + &hole.unwrap_or_default()))
        });
        format!("f\"{pieces}\"")
    }

    fn format(&mut self, ty: &Type) -> String {
        if !ty.is_simple() || self.dice.one_in(2) {
            return String::new();
        }
        let align = self.dice.pick(&["", "", "<", ">", "^", "*<", "é^"]);
        let width = self.dice.pick(&["", "1", "5", "12", "40"]);
        if ty.is_integer() {
            let [sign, radix] =
                [&["", "", "+"][..], &["", "", "x", "X", "o", "b"]].map(|options| self.dice.pick(options));
            let alternate = if !radix.is_empty() && self.dice.one_in(2) { "#" } else { "" };
            let zero = if !width.is_empty() && self.dice.one_in(3) { "0" } else { "" };
            return format!(":{align}{sign}{alternate}{zero}{width}{radix}");
        }
        if *ty == Type::Float {
            let [sign, precision, exponent] =
                [&["", "+"][..], &["", ".0", ".2", ".20"], &["", "", "", "e", "E"]]
                    .map(|options| self.dice.pick(options));
            let zero = if !width.is_empty() && self.dice.one_in(3) { "0" } else { "" };
            return format!(":{align}{sign}{zero}{width}{precision}{exponent}");
        }
        let precision = if *ty == Type::String { self.dice.pick(&["", "", ".0", ".2", ".9"]) } else { "" };
        format!(":{align}{width}{precision}")
    }
}
