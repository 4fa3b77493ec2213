//! References and blocks.

use super::{Feature, Generator, MOST_COST, Type, Variable};
use crate::draft::removable;

impl Generator {
    /// From here on, the place is a variable under another name too.
    pub fn reference(&mut self) -> Option<String> {
        self.needs(Feature::Aliases)?;
        let (place, ty) = self.place(&|_| true, true, 2)?;
        let (name, annotation) =
            (self.name("r"), if self.dice.one_in(2) { format!(": &{ty}") } else { String::new() });
        self.variables.push(Variable { name: format!("(*{name})"), ty, is_mutable: true });
        Some(format!("reg {name}{annotation} = &{place}"))
    }

    /// A block that is called twice: by its name, or by a unit that also hands it a reference.
    pub fn block_calls(&mut self) -> Option<String> {
        self.needs(Feature::Aliases).filter(|()| self.body.repeats <= 8 && self.body.cost < MOST_COST / 2)?;
        let (place, ty) = self.place(&|_| true, true, 1)?;
        let result = (!self.dice.one_in(3)).then(|| self.any_type());
        let arrow = result.as_ref().map_or(String::new(), |ty| format!(" -> {ty}"));
        let block = self.block_value(&ty, &result, &arrow);
        let name = self.name("b");
        let (start, call) = if self.dice.one_in(2) {
            (format!("reg {name} = {block}\n{name}(&{place})\n"), format!("{name}(&{place})"))
        } else {
            let body = "loop i in 0..3 {\nguard i == 1 { exit body(place) }\nbody(place)\n}\nbody(place)";
            let body = if result.is_some() {
                body.into()
            } else {
                body.replace("exit body(place)", "body(place); exit")
            };
            self.expanded += &removable(&format!(
                "unit {name}(place: &{ty}, body: unit(&{ty}){arrow}){arrow} {{\n{body}\n}}\n"
            ));
            (String::new(), format!("{name}(&{place}, {block})"))
        };
        Some(match result {
            Some(ty) => format!("{start}reg {}: {ty} = {call}", self.declare("x", &ty, false)),
            None => start + &call,
        })
    }

    fn block_value(&mut self, referent: &Type, result: &Option<Type>, arrow: &str) -> String {
        let outer = (self.body.result.clone(), self.body.is_in_loop, self.body.repeats);
        (self.body.result, self.body.is_in_loop, self.body.repeats) = (result.clone(), false, outer.2 * 2);
        let text = self.scoped(|this| {
            let name = this.name("r");
            this.variables.push(Variable {
                name: format!("(*{name})"),
                ty: referent.clone(),
                is_mutable: true,
            });
            let statements = this.statements(3);
            let value = result.as_ref().map(|ty| this.expression(ty, 2)).unwrap_or_default();
            format!("unit({name}: &{referent}){arrow} {{\n{statements}{value}\n}}")
        });
        (self.body.result, self.body.is_in_loop, self.body.repeats) = outer;
        text
    }
}
