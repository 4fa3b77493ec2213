//! The open documents, and what is known of each.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use aeonix_bpf::{AnalysedFile, Analysis, Options, Source};
use tempfile::TempDir;

use super::places::{path_of, uri_of};

pub struct Workspace {
    root: Option<PathBuf>,
    libraries: Vec<PathBuf>,
    pub options: Options,
    /// By URI.
    open: BTreeMap<String, Document>,
    /// Holds the standard modules that an editor has been sent to.
    standard: Option<TempDir>,
}

struct Document {
    text: Rc<str>,
    analysis: Option<Rc<Analysis>>,
}

impl Workspace {
    pub fn new(root: Option<PathBuf>, libraries: Vec<PathBuf>, options: Options) -> Workspace {
        Workspace { root, libraries, options, open: BTreeMap::new(), standard: None }
    }

    /// Opens, changes or closes a document, and gives the URIs of those that this affects.
    pub fn set(&mut self, uri: &str, text: Option<&str>) -> Vec<String> {
        let mut affected = self.refresh(uri);
        match text {
            // The compiler's offsets are into the text as it decodes it.
            Some(text) => {
                let text =
                    aeonix_grammar::decode(text.as_bytes()).unwrap_or_else(|flawed| flawed.text).into();
                self.open.insert(uri.to_owned(), Document { text, analysis: None })
            }
            None => self.open.remove(uri),
        };
        affected.push(uri.to_owned());
        affected
    }

    /// Forgets what is known of the documents that read this file, or that may lack it, and gives their URIs.
    pub fn refresh(&mut self, uri: &str) -> Vec<String> {
        let path = path_of(uri).unwrap_or_default();
        let is_stale = |analysis: &mut Rc<Analysis>| {
            !analysis.diagnostics.is_empty()
                || analysis.files.iter().any(|file| path == Path::new(&file.name))
        };
        let stale = self
            .open
            .iter_mut()
            .filter_map(|(uri, document)| document.analysis.take_if(is_stale).map(|_| uri));
        stale.cloned().collect()
    }

    pub fn text(&self, uri: &str) -> Option<Rc<str>> {
        self.open.get(uri).map(|document| document.text.clone())
    }

    /// The program whose root is this document, if it had this text.
    pub fn source(&self, uri: &str, text: String) -> Source {
        let Some(path) = path_of(uri) else { return Source::text(uri, text, &self.libraries) };
        self.source_at(&path).with_unsaved(path, text)
    }

    fn source_at(&self, path: &Path) -> Source {
        let unsaved = self.open.iter().filter_map(|(uri, document)| Some((path_of(uri)?, &*document.text)));
        unsaved
            .fold(Source::file(path, &self.libraries), |source, (path, text)| source.with_unsaved(path, text))
    }

    pub fn analysis(&mut self, uri: &str) -> Rc<Analysis> {
        if let Some(known) = self.open.get(uri).and_then(|document| document.analysis.clone()) {
            return known;
        }
        let text = self.text(uri).as_deref().unwrap_or_default().to_owned();
        let analysis = Rc::new(aeonix_bpf::analyse(&self.source(uri, text), &self.options));
        self.open.get_mut(uri).into_iter().for_each(|document| document.analysis = Some(analysis.clone()));
        analysis
    }

    /// The programs of the workspace's files that have a word in them.
    pub fn analyses_with(&self, word: &str) -> Vec<Analysis> {
        let is_visible = |entry: &walkdir::DirEntry| {
            entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
        };
        let entries = self
            .root
            .iter()
            .flat_map(|root| walkdir::WalkDir::new(root).into_iter().filter_entry(is_visible));
        let on_disk = entries.flatten().map(walkdir::DirEntry::into_path).filter(|path| {
            path.extension().is_some_and(|extension| extension == "ax")
                && fs::read(path)
                    .is_ok_and(|bytes| aeonix_grammar::decode(&bytes).is_ok_and(|text| text.contains(word)))
        });
        let paths = self.open.keys().filter_map(|uri| path_of(uri)).chain(on_disk);
        paths.map(|path| aeonix_bpf::analyse(&self.source_at(&path), &self.options)).collect()
    }

    /// An editor can open only a file, so a standard module is written to one.
    pub fn uri(&mut self, file: &AnalysedFile) -> io::Result<String> {
        let path = Path::new(&file.name);
        if !file.is_standard {
            return Ok(if self.open.contains_key(&file.name) {
                file.name.clone()
            } else {
                uri_of(&std::path::absolute(path)?)
            });
        }
        let folder = self.standard.take().map_or_else(|| TempDir::with_prefix("aeonix-std-"), Ok)?;
        let copy = self.standard.insert(folder).path().join(path.file_name().unwrap_or_default());
        if !copy.exists() {
            fs::write(&copy, &file.text)?;
            fs::set_permissions(&copy, Permissions::from_mode(0o444))?;
        }
        Ok(uri_of(&copy))
    }
}
