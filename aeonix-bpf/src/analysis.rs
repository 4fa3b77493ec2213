//! What the front end knows of a program, for an editor.

use std::collections::BTreeSet;

use aeonix_format::SourceFile;
use aeonix_grammar::{Parsed, Span, Token, TokenKind};

use crate::diagnostics::{Notes, Reporter, Site};
use crate::hir::types::Type;
use crate::hir::{Expression, Program};
use crate::{Diagnostics, Source};

/// What [`analyse`](crate::analyse) gives. The parts of a broken program that make sense are all there.
#[derive(Debug)]
#[non_exhaustive]
pub struct Analysis {
    /// The root file first, unless it cannot be read.
    pub files: Vec<AnalysedFile>,
    /// All errors, or if there is none, all warnings.
    pub diagnostics: Diagnostics,
    pub(crate) notes: Notes,
}

/// A piece of one of an [`Analysis`]'s files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The position in [`Analysis::files`].
    pub file: usize,
    /// The piece.
    pub span: Span,
}

impl From<Site> for Place {
    fn from(Site { file, span }: Site) -> Place {
        Place { file: file as usize, span }
    }
}

impl Analysis {
    /// The word of the root file that has this byte, or ends before it.
    pub fn word_at(&self, offset: usize) -> Option<Place> {
        let words = self.files.first()?.tokens.iter().filter(|token| token.kind == TokenKind::Word);
        let mut spans = words.map(|token| token.span);
        spans
            .find(|span| (span.start..=span.end).contains(&(offset as u32)))
            .map(|span| Place { file: 0, span })
    }

    /// Where the name at this place is declared, which may be the place itself.
    pub fn declaration(&self, word: Place) -> Option<Place> {
        let step =
            |from: Place| self.links().find(|(usage, to)| *usage == from && *to != from).map(|(_, to)| to);
        // A name that `link` selects leads on to the module's.
        let found = step(word).map(|first| step(first).unwrap_or(first));
        found.or_else(|| self.links().any(|(_, to)| to == word).then_some(word))
    }

    /// Where the name that is declared here is used.
    pub fn uses(&self, declared: Place) -> impl Iterator<Item = Place> {
        let users = move |of: BTreeSet<Place>| {
            self.links().filter(move |(_, to)| of.contains(to)).map(|(usage, _)| usage)
        };
        users(users([declared].into()).chain([declared]).collect())
    }

    /// The type of the expression that ends in this word, and what a builtin does, in Markdown.
    pub fn describe(&self, word: Place) -> Option<String> {
        let ends_here = |span: Span| span.end == word.span.end && span.start <= word.span.start;
        let types = self.files[word.file].types.iter().filter(|(span, _)| ends_here(*span));
        let ty = types.min_by_key(|(span, _)| span.range().len()).map(|(_, ty)| format!("`{ty}`"));
        let mut descriptions = self.notes.descriptions.iter();
        let description =
            descriptions.find(|(site, _)| site.file as usize == word.file && ends_here(site.span));
        let parts: Vec<_> = ty.into_iter().chain(description.map(|(_, text)| text.clone())).collect();
        (!parts.is_empty()).then(|| parts.join("\n\n"))
    }

    fn links(&self) -> impl Iterator<Item = (Place, Place)> {
        self.notes.links.iter().map(|&(usage, declared)| (usage.into(), declared.into()))
    }
}

/// One file of an [`Analysis`].
#[derive(Debug)]
#[non_exhaustive]
pub struct AnalysedFile {
    /// The name in messages.
    pub name: String,
    /// The decoded text, which all spans refer to.
    pub text: String,
    /// Whether it is a module of the standard library, and so no file on disk.
    pub is_standard: bool,
    /// With the comments.
    pub tokens: Vec<Token>,
    /// Each expression that has a value, with its type as source would write it.
    pub types: Vec<(Span, String)>,
}

impl AnalysedFile {
    /// The words that follow no dot.
    pub fn bare_words(&self) -> impl Iterator<Item = &str> {
        let words =
            self.tokens.iter().filter(|token| token.kind == TokenKind::Word).map(|token| token.span.range());
        let is_bare = |before: &str| !before.ends_with('.') || before.ends_with("..");
        words.filter(move |word| is_bare(&self.text[..word.start])).map(|word| &self.text[word])
    }

    /// The type of the innermost expression around a byte of the text.
    pub fn type_at(&self, offset: usize) -> Option<&str> {
        let around = self.types.iter().filter(|(span, _)| span.range().contains(&offset));
        around.min_by_key(|(span, _)| span.range().len()).map(|(_, ty)| ty.as_str())
    }
}

pub(crate) fn files(program: Option<&Program>, reporter: &Reporter) -> Vec<AnalysedFile> {
    let file = |file @ SourceFile { name, text, .. }: &SourceFile| {
        let Parsed { tokens, .. } = aeonix_grammar::parse(text);
        AnalysedFile {
            name: name.clone(),
            text: text.clone(),
            is_standard: Source::is_standard(file),
            tokens,
            types: Vec::new(),
        }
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
