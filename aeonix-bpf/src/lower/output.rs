//! Records for the loader, and requests to it.

use aeonix_format::{
    Action, Channel, Format, HostCall, LossKind, Output, OutputId, Piece, Request, RequestId, Selection,
    TextKind, WORD,
};

use super::builder::Lowerer;
use super::memory::Padding;
use super::shape::Shape;
use super::value::{Lowered, Text};
use crate::hir::types::Type;
use crate::hir::{Access, Block, Expression, ExpressionKind, Part, StateEntry, Top};
use crate::ir::{Bounded, Operand, Operation, Place, SlotId};

/// A record of at most this many words is built in the ring buffer itself.
const MOST_DIRECT_WORDS: u32 = 24;

pub type Typed<'a> = (Lowered, &'a Type);

impl Lowerer<'_, '_> {
    pub fn emit_line(&mut self, parts: &[Part]) -> Option<()> {
        let (pieces, values) = self.pieces(parts)?;
        self.send(Action::Line(pieces), &values);
        Some(())
    }

    pub fn emit_text(&mut self, parts: &[Part], channel: Channel) -> Option<()> {
        let (pieces, values) = self.pieces(parts)?;
        let kind = match channel {
            Channel::File(_) => LossKind::Unreadable,
            Channel::Shell => LossKind::Spawn,
            Channel::Plain | Channel::Warning | Channel::Error => LossKind::Events,
        };
        let loss = self.loss_site(kind, "");
        self.send(Action::Text { pieces, channel, loss }, &values);
        Some(())
    }

    pub fn emit_row(&mut self, row: &Expression) -> Option<()> {
        let value = self.expression(row)?;
        self.send(Action::Row, &[(value, &row.ty)]);
        Some(())
    }

    pub fn spawn(&mut self, words: &[Part], computed: bool) -> Option<()> {
        let (words, values) = self.pieces(words)?;
        let loss = self.loss_site(LossKind::Spawn, "");
        self.send(Action::Spawn { words, computed, loss }, &values);
        Some(())
    }

    /// Turns each `emitln m; m.clear()` into `emitln m.drain()`, if there is one. As two steps, they would lose what
    /// hooks add in between. A hook keeps both, since its drain would come later than its next statement.
    pub fn join_drains(&self, block: &Block) -> Option<Block> {
        let all = || block.statements.iter().chain(block.value.as_deref());
        if self.is_probe || !all().zip(all().skip(1)).any(|(first, second)| shows_then_clears(first, second))
        {
            return None;
        }
        let mut joined = Block::default();
        for (position, next) in all().enumerate() {
            if let Some(last) = joined.statements.last_mut().filter(|last| shows_then_clears(last, next))
                && let ExpressionKind::Show { drain, .. } = &mut last.kind
            {
                *drain = true;
            } else if position < block.statements.len() {
                joined.statements.push(next.clone());
            } else {
                joined.value = block.value.clone();
            }
        }
        Some(joined)
    }

    pub fn show(&mut self, entry: &StateEntry, top: Option<&Top>, drain: bool) -> Option<()> {
        let (selection, value) = match (entry.key.as_deref(), top) {
            (Some(key), _) => (Selection::Key, Some((self.expression(key)?, &key.ty))),
            (None, Some(Top { count, field })) => {
                (Selection::Top(*field), Some((self.expression(count)?, &count.ty)))
            }
            (None, None) => (Selection::All, None),
        };
        self.send(Action::Show { state: entry.state, selection, drain }, value.as_slice());
        if !self.is_probe {
            // The loader is to see the state as it is now, not as later statements leave it.
            self.request(HostCall::Flush, &[], (&Shape::Group(Vec::new()), &Type::Nothing));
        }
        Some(())
    }

    /// The values of the parts that have one.
    pub fn part_values<'e>(&mut self, parts: &'e [Part]) -> Option<Vec<Typed<'e>>> {
        let expressions =
            parts.iter().filter_map(|part| if let Part::Value(value, _) = part { Some(value) } else { None });
        Some(self.operands(expressions.clone())?.into_iter().zip(expressions.map(|each| &each.ty)).collect())
    }

    fn pieces<'e>(&mut self, parts: &'e [Part]) -> Option<(Vec<Piece>, Vec<Typed<'e>>)> {
        let mut values = self.part_values(parts)?.into_iter();
        let (mut pieces, mut sent) = (Vec::new(), Vec::new());
        for part in parts {
            pieces.push(match part {
                Part::Literal(bytes) => Piece::Literal(bytes.clone()),
                Part::Value(_, format) => match values.next()? {
                    (Lowered::Text(Text::Literal(bytes)), Type::Text(TextKind::String))
                        if *format == Format::default() =>
                    {
                        Piece::Literal(bytes.to_vec())
                    }
                    (value, ty) => {
                        let origin = value.shape(ty).origin();
                        sent.push((value, ty));
                        Piece::Value(Format { origin, ..*format })
                    }
                },
            });
        }
        Some((pieces, sent))
    }

    pub fn send(&mut self, action: Action, values: &[Typed]) {
        let shapes: Vec<Shape> = values.iter().map(|(value, ty)| value.shape(ty)).collect();
        let layouts = std::iter::zip(&shapes, values)
            .map(|(shape, (_, ty))| shape.layout(ty, &self.context.program.unit_names))
            .collect();
        let outputs = &mut self.context.module.interface.outputs;
        outputs.push(Output { location: self.location, action, values: layouts, is_on_hook: self.is_probe });
        let output = OutputId::new(outputs.len() - 1);
        let loss = self.loss_site(LossKind::Events, "");

        let size = Shape::Group(shapes).size();
        let leaves: Vec<&Lowered> = values.iter().flat_map(|(value, _)| value.leaves()).collect();
        let is_long = |leaf: &&Lowered| matches!(leaf, Lowered::Text(text) if !text.room().is_short());
        if size <= MOST_DIRECT_WORDS * WORD && !leaves.iter().any(is_long) {
            let words = leaves.into_iter().flat_map(|leaf| self.words(leaf)).collect();
            self.perform(Operation::Emit { output, words, loss });
        } else if self.context.admits(size, self.location) {
            let from = Place::from(self.temporary(WORD + size));
            self.store(from, output.0);
            let length = self.pack(from.plus(WORD), &leaves);
            self.perform(Operation::EmitBuffer { from, length, loss });
        }
    }

    fn words(&mut self, leaf: &Lowered) -> Vec<Operand> {
        match leaf {
            Lowered::Text(text) => self.text_words(text),
            Lowered::Array(array) => {
                (0..array.shape().size() / WORD).map(|at| self.load(array.place.plus(at * WORD))).collect()
            }
            scalar => vec![scalar.scalar()],
        }
    }

    /// Writes the leaves in their packed form, and gives the offset of their end.
    fn pack(&mut self, mut to: Place, leaves: &[&Lowered]) -> Bounded {
        for &leaf in leaves {
            let shape = leaf.shape(&Type::INT);
            self.write(to, &shape, leaf, Padding::Arbitrary);
            let filled = shape.long_capacity().map(|_| self.filled_words(leaf.text()));
            to = self.past_packed(to, &shape, filled);
        }
        let variable = to.offset.variable.map_or(0.into(), |variable| variable.operand);
        Bounded { operand: self.add(variable, to.offset.fixed), maximum: to.offset.reach() }
    }

    /// Asks the loader, and gives the request and the slot that its answer is in.
    pub fn request(
        &mut self,
        call: HostCall,
        arguments: &[Typed],
        (answer, ty): (&Shape, &Type),
    ) -> (RequestId, SlotId) {
        let shape = Shape::Group(arguments.iter().map(|(value, ty)| value.shape(ty)).collect());
        let buffer = self.temporary(shape.size().max(answer.size()) + WORD);
        let mut layouts = Vec::new();
        for ((offset, shape), (value, ty)) in shape.parts().zip(arguments) {
            self.write(Place::from(buffer).plus(offset), shape, value, Padding::Arbitrary);
            layouts.push(shape.layout(ty, &self.context.program.unit_names));
        }
        let requests = &mut self.context.module.interface.requests;
        requests.push(Request {
            location: self.location,
            call,
            arguments: layouts,
            answer: answer.layout(ty, &self.context.program.unit_names),
        });
        let request = RequestId::new(requests.len() - 1);
        self.perform(Operation::Request { request, buffer });
        (request, buffer)
    }
}

fn shows_then_clears(first: &Expression, second: &Expression) -> bool {
    matches!(
        (&first.kind, &second.kind),
        (
            ExpressionKind::Show { entry: StateEntry { state: shown, key: None }, drain: false, .. },
            ExpressionKind::Access(StateEntry { state: cleared, key: None }, Access::Clear),
        ) if shown == cleared
    )
}
