//! Operations that give integers and truth values.

use super::expressions::Want;
use super::{CALLS, Feature, Generator, INT, Site, Type, U64};

pub const COMPARISONS: &[&str] = &["==", "!=", "<", "<=", ">", ">="];

impl Generator {
    pub fn integer(&mut self, want: &Want) -> String {
        match &want.ty {
            &INT => self.choose(
                want,
                &[
                    (12, Self::arithmetic),
                    (2, |this, want| {
                        Some(format!(
                            "({}{})",
                            this.dice.pick(&["-", "~"]),
                            this.expression(&INT, want.depth)
                        ))
                    }),
                    (2, Self::cast),
                    (1, Self::extreme),
                    (1, |this, want| Some(format!("({}).abs()", this.typed(&INT, want.depth)))),
                    (2, Self::float_to_int),
                    (4, Self::text_number),
                    (2, Self::table_number),
                    (2, Self::fact),
                    (4, |this, _| this.offered(&INT)),
                ],
            ),
            &U64 => self.choose(
                want,
                &[
                    (6, Self::arithmetic),
                    (1, Self::extreme),
                    (1, |this, want| Some(format!("(~{})", this.expression(&U64, want.depth)))),
                    (3, |this, want| Some(format!("({} as u64)", this.expression(&INT, want.depth)))),
                ],
            ),
            // A literal that does not fit is an error unless it is cast. Anything else is narrowed either way.
            narrow => match self.place_of(&INT, want.depth) {
                Some(place) if self.dice.one_in(2) => {
                    format!("({place} + {})", self.expression(&INT, want.depth))
                }
                _ => format!("({} as {narrow})", self.expression(&INT, want.depth + 1)),
            },
        }
    }

    fn arithmetic(&mut self, want: &Want) -> Option<String> {
        let left = self.expression(&want.ty, want.depth);
        let (operator, right) = self.operator_and_operand(&want.ty, want.depth);
        Some(format!("({left} {operator} {right})"))
    }

    fn extreme(&mut self, want: &Want) -> Option<String> {
        let [first, second] = [(); 2].map(|()| self.typed(&want.ty, want.depth));
        Some(format!("{}({first}, {second})", self.dice.pick(&["min", "max"])))
    }

    /// What can follow an `int` or a `u64`, in an expression or in an assignment.
    pub fn operator_and_operand(&mut self, ty: &Type, depth: usize) -> (&'static str, String) {
        let operator =
            self.dice.pick(&["+", "+", "+", "-", "-", "*", "*", "&", "|", "^", "/", "%", "<<", ">>"]);
        let operand = match (operator, self.dice.below(30)) {
            ("/" | "%", 0) => self.place_of(ty, 0).unwrap_or_else(|| ty.simplest()),
            ("/" | "%", 1..12) => {
                format!("({} as {ty})", self.dice.pick(&[1, 2, 3, 8, 10, -1, -2, 1 << 32, i64::MIN]))
            }
            ("/" | "%", _) => format!("({} | 1)", self.expression(ty, depth)),
            ("<<" | ">>", _) => self.expression(&INT, depth),
            _ => self.expression(ty, depth),
        };
        (operator, operand)
    }

    fn cast(&mut self, want: &Want) -> Option<String> {
        let from = if self.dice.one_in(3) { Type::Bool } else { self.integer_type() };
        let (value, to) = (self.typed(&from, want.depth), self.integer_type());
        Some(format!("({value} as {to} as int)"))
    }

    /// Facts that differ between runs appear only in ways that give a known result.
    fn fact(&mut self, _: &Want) -> Option<String> {
        let facts = [
            "(random() >> 63 >> 1 & 0)",
            "(random(7) / 7)",
            "(cpu.id >> 20)",
            "(cpu.page_size % 4096)",
            "(cpu.architecture.len() / 6)",
            "((time.now > time.elapsed) as int)",
            "((task.pid > 0) as int)",
            "((task.tid >= 1) as int)",
            "(task.pid - syscall.pid)",
            "((task.ppid + task.uid + task.gid >= 0) as int)",
            "((time.wall > time.now) as int)",
        ];
        self.dice.one_in(6).then(|| self.dice.pick(&facts).into())
    }

    pub fn condition(&mut self, want: &Want) -> String {
        self.choose(
            want,
            &[
                (8, |this, want| {
                    let [left, right] =
                        [(); 2].map(|()| this.integer_type()).map(|ty| this.typed(&ty, want.depth));
                    Some(format!("({left} {} {right})", this.dice.pick(COMPARISONS)))
                }),
                (3, |this, want| {
                    Some(format!(
                        "({} & {} == 0)",
                        this.expression(&INT, want.depth),
                        this.dice.pick(&[1, 2, 3])
                    ))
                }),
                (4, Self::comparison),
                (5, |this, want| {
                    let [left, right] = [(); 2].map(|()| this.expression(&Type::Bool, want.depth));
                    Some(format!(
                        "({left} {} {right})",
                        this.dice.pick(&["&&", "&&", "||", "||", "&", "|", "^"])
                    ))
                }),
                (2, |this, want| Some(format!("(!{})", this.expression(&Type::Bool, want.depth)))),
                (3, Self::text_condition),
                (2, Self::float_condition),
                (2, Self::has_key),
                (1, Self::result_test),
                (2, Self::distinct_order),
                (1, |this, want| {
                    this.needs(Feature::Options)?;
                    let option = Type::Option(this.any_type().into());
                    Some(format!("{}.is_some()", this.typed(&option, want.depth)))
                }),
                (1, |this, _| {
                    this.needs_site(Site::Hook)?;
                    Some(format!("(syscall.number != {})", super::calls::number_of(this.dice.pick(CALLS))))
                }),
            ],
        )
    }

    fn comparison(&mut self, want: &Want) -> Option<String> {
        let ty = self.any_type().widened();
        let operator = self.dice.pick(if ty.is_text() { COMPARISONS } else { &COMPARISONS[..2] });
        // Unrelated values are hardly ever equal.
        let left = self.typed(&ty, want.depth);
        let right = if self.dice.one_in(3) { left.clone() } else { self.expression(&ty, want.depth) };
        Some(format!("({left} {operator} {right})"))
    }
}
