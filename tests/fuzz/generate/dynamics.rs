//! `dynamic`.

use super::{Feature, Generator, Type, U64};

impl Generator {
    /// A mixed array, and something to do with one of its elements.
    pub fn dynamics(&mut self) -> Option<String> {
        self.needs(Feature::Dynamics)?;
        let types = [self.any_type(), self.simple_type()].map(|ty| ty.widened());
        types.iter().all(|ty| ty.size() < 5000).then_some(())?;
        let [first, second] = types.each_ref().map(|ty| self.typed(ty, 1));
        let (array, item, position) = (self.name("d"), self.name("d"), self.number_below("2", 1));
        let start =
            format!("state {array}: [dynamic; 2] = [{first}, {second}]\nreg {item} = {array}[{position}]");
        let rest = match self.dice.below(6) {
            0 => format!("emitln {array}, {item} == {array}[0], {item} != {}", self.typed(&types[1], 1)),
            1 => format!("{array}[0] = {array}[1]\nemitln f\"{{{array}[0]:>6}}\" + \"\", {array}"),
            2 if types[1] != Type::Float => format!("emitln {array}[1] as {}", types[1]),
            3 if self.one_liners < 3 => {
                self.one_liners += 1;
                format!("count({item})")
            }
            _ => format!("dispatch {item} {{\n{}_ => {{ emitln {item} }}\n}}", self.dynamic_arms(&types)),
        };
        Some(format!("{start}\n{rest}"))
    }

    fn dynamic_arms(&mut self, [first, second]: &[Type; 2]) -> String {
        let (narrow, field) = (self.integer_type(), self.name("d"));
        let tested = [
            Some(first),
            (second != first).then_some(second),
            (narrow.widened() != narrow || narrow == U64).then_some(&narrow),
        ];
        let mut arms = match self.dice.below(3) {
            0 => format!("(f0: {field}, ..) => {{ emitln {field} }}\n"),
            1 => format!("(_, {field}, ..) => {{ emitln {field} }}\n"),
            _ => String::new(),
        };
        for ty in tested.into_iter().flatten() {
            arms += &self
                .scoped(|this| format!("{} as {ty} => {}\n", this.declare("x", ty, false), this.block(None)));
        }
        arms
    }
}
