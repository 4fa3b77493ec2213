//! What the front end knows of a program, for an editor.

use aeonix_format::SourceFile;
use aeonix_grammar::{Parsed, Span, Token};

use crate::Diagnostics;
use crate::diagnostics::Reporter;
use crate::hir::types::Type;
use crate::hir::{Expression, Program};

/// What [`analyse`](crate::analyse) gives. The parts of a broken program that make sense are all there.
#[derive(Debug)]
#[non_exhaustive]
pub struct Analysis {
    /// The root file first, unless it cannot be read.
    pub files: Vec<AnalysedFile>,
    /// All errors, or if there is none, all warnings.
    pub diagnostics: Diagnostics,
}

/// One file of an [`Analysis`].
#[derive(Debug)]
#[non_exhaustive]
pub struct AnalysedFile {
    /// The name in messages.
    pub name: String,
    /// The decoded text, which all spans refer to.
    pub text: String,
    /// With the comments.
    pub tokens: Vec<Token>,
    /// Each expression that has a value, with its type as source would write it.
    pub types: Vec<(Span, String)>,
}

impl AnalysedFile {
    /// The type of the innermost expression around a byte of the text.
    pub fn type_at(&self, offset: usize) -> Option<&str> {
        let around = self.types.iter().filter(|(span, _)| span.range().contains(&offset));
        around.min_by_key(|(span, _)| span.range().len()).map(|(_, ty)| ty.as_str())
    }
}

pub(crate) fn files(program: Option<&Program>, reporter: &Reporter) -> Vec<AnalysedFile> {
    let file = |SourceFile { name, text, .. }: &SourceFile| {
        let Parsed { tokens, .. } = aeonix_grammar::parse(text);
        AnalysedFile { name: name.clone(), text: text.clone(), tokens, types: Vec::new() }
    };
    let mut files: Vec<_> = reporter.files().iter().map(file).collect();
    let mut record = |node: &Expression| {
        if let Some(file) = files.get_mut(node.location.file as usize)
            && !matches!(node.ty, Type::Never | Type::Nothing)
        {
            file.types.push((node.span, node.ty.to_string()));
        }
    };
    if let Some(Program { units, unreachable, .. }) = program {
        units.iter().for_each(|unit| unit.body.walk(&mut record));
        unreachable.iter().for_each(|statement| statement.walk(&mut record));
    }
    files
}
