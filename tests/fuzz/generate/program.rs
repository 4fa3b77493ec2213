//! The top level of a program, and its units.

use super::{Body, Call, ContextValues, Feature, Generator, INT, Site, Type, Unit};
use crate::draft::{Draft, removable};

pub struct Program {
    pub draft: Draft,
    /// Those that the traced command makes, in order. A program without hooks has none.
    pub calls: Vec<Call>,
}

impl Generator {
    pub fn program(mut self) -> Program {
        let has_hooks = self.dice.one_in(3);
        // The traced command would be started beside a host call that takes long, as any may on a busy machine.
        self.allows_host_calls = !has_hooks;
        let mut text = self.declare_literal_table().unwrap_or_default();
        text += &self.top_level(has_hooks);
        let computed = self.computed_constant();
        text.extend(computed.as_deref());
        for _ in 0..if self.has(Feature::Calls) { self.dice.within(1..=3) } else { 0 } {
            let site = self.dice.pick(&[
                Site::Anywhere,
                Site::Anywhere,
                if has_hooks { Site::Hook } else { Site::Loader },
            ]);
            text += &self.helper(site);
            text += &self.holder().unwrap_or_default();
        }
        let off_hook = (Site::Loader, ContextValues::default());
        if self.dice.one_in(5) {
            text += &self.root("#init\n", off_hook, 3, "");
        }
        if has_hooks {
            let count = self.dice.pick(&[1, 1, 2, 3]);
            text += &self.several(count, "", |this| this.hook(3 + 9 / count));
        } else if self.dice.one_in(15) {
            let runs = self.name("g");
            let start = format!("{runs} += 1\nguard {runs} > 2 {{ stop() }}\n");
            text += &format!("state {runs} = 0\n{}", self.root("#timer 1ms\n", off_hook, 5, &start));
        }
        // Without a `main`, a `reg` that is left to the trace would not be global.
        if !has_hooks || computed.is_some() || self.dice.one_in(4) {
            text += &self.root("", off_hook, if has_hooks { 3 } else { 14 }, "");
        }
        // With hooks, how events fall into batches depends on timing.
        if !has_hooks && self.dice.one_in(8) {
            text += &self.root("#update\n", off_hook, 3, "");
        }
        if self.dice.one_in(4) {
            text += &self.root("#final\n", off_hook, 3, "");
        }

        let structure = |ty: &Type| {
            if let Type::Distinct(_, content) = ty {
                return removable(&format!("type {ty} {content}\n"));
            }
            let fields: String =
                ty.parts().iter().enumerate().map(|(index, field)| format!("f{index}: {field}\n")).collect();
            removable(&format!("struct {ty} {{\n{fields}}}\n"))
        };
        let structs: String = self.structs.iter().map(structure).collect();
        let call_count = if has_hooks { self.dice.within(2..=8) } else { 0 };
        Program {
            draft: Draft::new(self.links() + &structs + &text + &self.expanded),
            calls: (0..call_count).map(|_| self.system_call()).collect(),
        }
    }

    fn top_level(&mut self, has_hooks: bool) -> String {
        let mut text = String::new();
        for position in 0..self.dice.within(2..=5) {
            let (ty, start, is_mutable) = match self.dice.below(8) {
                _ if position == 0 => (INT, "expose state", true),
                0 if self.has(Feature::Configs) => (self.simple_type(), "config", false),
                1 => (self.any_type(), "reg", false),
                _ => (self.any_type(), "expose state", true),
            };
            let value = if is_mutable && self.dice.one_in(6) {
                String::new()
            } else {
                format!(" = {}", self.literal(&ty))
            };
            text += &removable(&format!("{start} {}: {ty}{value}\n", self.declare("g", &ty, is_mutable)));
            // A bare constant is an error where it does not fit, as a literal would be.
            if let Some(constant) = self.variables.last_mut().filter(|_| start == "reg" && ty.is_integer()) {
                constant.name = format!("({} + 0)", constant.name);
            }
        }
        if self.dice.one_in(4) {
            let parts = [self.any_type(), self.any_type()];
            let [first, second] = parts.each_ref().map(|ty| self.literal(ty));
            let [one, other] = parts.each_ref().map(|ty| self.declare("g", ty, true));
            let [left, right] = parts;
            text += &removable(&format!(
                "expose state ({one}, {other}): ({left}, {right}) = ({first}, {second})\n"
            ));
        }
        for _ in 0..self.dice.within(1..=3) {
            text += &removable(&self.declare_table(has_hooks).unwrap_or_default());
        }
        text
    }

    /// A unit for others to call.
    fn helper(&mut self, site: Site) -> String {
        let parameters: Vec<_> = (0..self.dice.pick(&[0, 1, 2, 2, 3, 7])).map(|_| self.any_type()).collect();
        let fallible = self.dice.one_in(3).then(|| self.fallible_type()).flatten();
        let result = fallible.or_else(|| (!self.dice.one_in(4)).then(|| self.any_type()));
        let twin = self
            .dice
            .any(self.units.clone())
            .filter(|_| self.has(Feature::UnitValues) && !self.dice.one_in(3));
        let (parameters, result, site) =
            twin.map_or((parameters, result, site), |twin| (twin.parameters, twin.result, twin.site));
        let (name, room) = (self.name("u"), self.dice.within(0..=5));
        self.body = Body { site, result: result.clone(), repeats: 1, cost: 1, room, ..Body::default() };
        let text = self.scoped(|this| {
            let list: Vec<_> =
                parameters.iter().map(|ty| format!("{}: {ty}", this.declare("p", ty, false))).collect();
            let statements = this.statements(room);
            let (arrow, end) = result.as_ref().map_or_else(Default::default, |ty| {
                (
                    format!(" -> {ty}"),
                    format!("{}{}\n", this.dice.pick(&["exit ", ""]), this.expression(ty, 2)),
                )
            });
            format!("unit {name}({}){arrow} {{\n{statements}{end}}}\n", list.join(", "))
        });
        self.units.push(Unit { name, parameters, result, site, cost: self.body.cost });
        removable(&text)
    }

    /// A unit that starts a run: `main`, unless it has an attribute. Its first lines are `start`.
    pub fn root(
        &mut self,
        attribute: &str,
        (site, context_values): (Site, ContextValues),
        size: usize,
        start: &str,
    ) -> String {
        let name = if attribute.is_empty() { "main".into() } else { self.name("u") };
        let budget = match self.dice.one_in(12) {
            true => removable(&format!("#budget {}\n", self.dice.pick(&[1, 5, 20, 100]))),
            false => String::new(),
        };
        let room = self.dice.within(size / 2..=size);
        self.body = Body { site, context_values, repeats: 1, room, ..Body::default() };
        let (first, mut callees) = (self.variables.len(), String::new());
        let body = self.scoped(|this| {
            let mut body = this.statements(room / 3);
            if size > 5 && this.dice.one_in(12) {
                body += &removable(&this.strain(&mut callees));
            }
            body + &this.statements(room) + &this.emit_variables(first)
        });
        removable(&callees) + &removable(&format!("{budget}{attribute}unit {name}() {{\n{start}{body}}}\n"))
    }
}
