//! Finds where a jump through the global offset table leads, as the dynamic linker would.
//!
//! A process may still link it otherwise. The hook's program sees that such a jump never arrives, and reports it.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::{env, fs};

use aeonix_runtime::escaped;
use object::read::elf::{Dyn, FileHeader, Rel, Rela, SectionHeader, Sym};
use object::{LittleEndian, elf};

use super::code::Relocation;
use super::elf::{Contents, ENDIAN, Kind, Symbol};
use super::image::{Image, Images, Source};
use super::{locate, mappings};

/// What is damaged reads as absent.
#[derive(Debug, Default)]
pub struct Linkage {
    /// By address.
    relocations: Vec<(u64, Filling)>,
    needed: Vec<String>,
    /// `DT_RUNPATH` and `DT_RPATH`.
    folders: Vec<String>,
}

/// What the dynamic linker writes into a word.
#[derive(Clone, Debug)]
enum Filling {
    Address(u64),
    /// What the indirect function at this address returns.
    Choice(u64),
    Symbol(String),
}

impl Linkage {
    pub fn read(contents: &Contents) -> Linkage {
        let mut linkage = Linkage::default();
        _ = match contents.word_size {
            8 => linkage.parse::<elf::FileHeader64<LittleEndian>>(contents),
            _ => linkage.parse::<elf::FileHeader32<LittleEndian>>(contents),
        };
        linkage.relocations.sort_by_key(|&(address, _)| address);
        linkage
    }

    /// The address that a word holds once it is relocated, if the file itself does not hold it.
    pub fn address_at(&self, word: u64) -> Option<u64> {
        if let Some(&Filling::Address(address)) = self.filling(word) { Some(address) } else { None }
    }

    fn filling(&self, word: u64) -> Option<&Filling> {
        let position = self.relocations.binary_search_by_key(&word, |&(address, _)| address).ok()?;
        Some(&self.relocations[position].1)
    }

    fn parse<Elf: FileHeader<Endian = LittleEndian>>(&mut self, contents: &Contents) -> object::Result<()> {
        let Some(file) = contents.file.clone() else { return Ok(()) };
        let file = &crate::Elf::of_file(file);
        let sections = Elf::parse(file)?.sections(ENDIAN, file)?;
        let symbols = sections.symbols(ENDIAN, file, elf::SHT_DYNSYM)?;
        let mut add = |word: u64, kind, symbol: u32, addend: Option<u64>| {
            let addend = || addend.or_else(|| stored_word(contents, word));
            let filling = match contents.set.relocation(kind) {
                Some(Relocation::Relative) => addend().map(Filling::Address),
                Some(Relocation::Indirect) => addend().map(Filling::Choice),
                Some(Relocation::Symbol) => (symbols.symbols().get(symbol as usize))
                    .and_then(|symbol| symbol.name(ENDIAN, symbols.strings()).ok())
                    .map(|name| Filling::Symbol(escaped(name))),
                None => None,
            };
            self.relocations.extend(filling.map(|filling| (word, filling)));
        };
        for section in sections.iter().filter(|section| section.sh_addr(ENDIAN).into() != 0) {
            for each in section.rela(ENDIAN, file)?.map_or(&[][..], |(all, _)| all) {
                let addend: i64 = each.r_addend(ENDIAN).into();
                let (kind, symbol) = (each.r_type(ENDIAN, false), each.r_sym(ENDIAN, false));
                add(each.r_offset(ENDIAN).into(), kind, symbol, Some(addend as u64));
            }
            for each in section.rel(ENDIAN, file)?.map_or(&[][..], |(all, _)| all) {
                add(each.r_offset(ENDIAN).into(), each.r_type(ENDIAN), each.r_sym(ENDIAN), None);
            }
        }
        let Some((entries, strings)) = sections.dynamic(ENDIAN, file)? else { return Ok(()) };
        let strings = sections.strings(ENDIAN, file, strings)?;
        for entry in entries {
            let text = || entry.string(ENDIAN, strings).map(String::from_utf8_lossy);
            match entry.tag(ENDIAN) {
                elf::DT_NEEDED => self.needed.push(text()?.into()),
                elf::DT_RUNPATH | elf::DT_RPATH => self.folders.extend(text()?.split(':').map(String::from)),
                _ => {}
            }
        }
        Ok(())
    }
}

fn stored_word(contents: &Contents, word: u64) -> Option<u64> {
    let bytes = contents.bytes(word..word.checked_add(contents.word_size as u64)?)?;
    Some(bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

impl Images {
    /// The functions that a word of the global offset table may lead to. An error is a clause about the jump.
    pub(super) fn targets_of(
        &mut self,
        image: &Rc<Image>,
        word: u64,
    ) -> Result<Vec<(Rc<Image>, u64)>, String> {
        let in_image = |image: &Rc<Image>, address, is_indirect| {
            let starts = if is_indirect { variants(image, address) } else { vec![address] };
            starts.into_iter().map(|start| (image.clone(), start)).collect::<Vec<_>>()
        };
        let name = match image.linkage().filling(word) {
            Some(Filling::Symbol(name)) => name,
            Some(&Filling::Choice(resolver)) => return Ok(in_image(image, resolver, true)),
            Some(&Filling::Address(address)) => return Ok(in_image(image, address, false)),
            None => {
                return Ok(
                    stored_word(&image.contents, word).map_or(Vec::new(), |to| in_image(image, to, false))
                );
            }
        };
        let definitions = |image: &Rc<Image>| {
            let starts = |symbol: &Symbol| in_image(image, symbol.address, symbol.kind == Kind::Indirect);
            image.exports(name).flat_map(starts).collect::<Vec<_>>()
        };
        let mut targets: Vec<_> = self.interposers().iter().flat_map(definitions).collect();
        let (mut waiting, mut seen) = (VecDeque::from([image.source.path.clone()]), HashSet::new());
        while let Some(path) = waiting.pop_front() {
            let Some(library) = self.open(&path).ok().filter(|library| seen.insert(library.source.id()))
            else {
                continue;
            };
            let found = definitions(&library);
            if !found.is_empty() {
                targets.extend(found);
                break;
            }
            let paths =
                || library.linkage().needed.iter().filter_map(|name| self.library(&library, name)).collect();
            waiting.extend(library.libraries.get_or_init(paths).iter().cloned());
        }
        targets.retain(|(target, _)| target.contents.set == image.contents.set);
        if targets.is_empty() {
            return Err(format!("ends in a jump to `{name}`, which none of its libraries has"));
        }
        Ok(targets)
    }

    /// A program, and the libraries that the dynamic linker will load for it.
    pub fn linked_files(&mut self, program: &Path) -> Vec<Arc<Source>> {
        let (mut waiting, mut found) = (vec![program.to_owned()], Vec::<Arc<Source>>::new());
        waiting.extend(self.interposers().iter().map(|image| image.source.path.clone()));
        while let Some(path) = waiting.pop() {
            let Ok(image) = self.open(&path) else { continue };
            if found.iter().all(|source| source.id() != image.source.id()) {
                found.push(image.source.clone());
                waiting.extend(image.linkage().needed.iter().filter_map(|name| self.library(&image, name)));
            }
        }
        found
    }

    /// The files whose functions may take the place of those that a file was linked against.
    fn interposers(&mut self) -> Vec<Rc<Image>> {
        if self.interposers.is_none() {
            let process = self.process;
            let names = match process {
                Some(process) => (mappings::read(process).into_iter().flatten())
                    .filter(|mapping| mapping.inode != 0)
                    .map(|mapping| mapping.path.to_string_lossy().into_owned())
                    .collect(),
                None => {
                    let lists = [env::var("LD_PRELOAD").ok(), fs::read_to_string("/etc/ld.so.preload").ok()];
                    let names = lists.iter().flatten().flat_map(|list| list.split([':', ' ', '\n']));
                    names.filter(|name| !name.is_empty()).map(String::from).collect::<Vec<_>>()
                }
            };
            let open = |name: &String| self.open(&locate::find(name, process).ok()?).ok();
            self.interposers = Some(names.iter().filter_map(open).collect());
        }
        self.interposers.clone().unwrap_or_default()
    }

    fn library(&self, user: &Image, name: &str) -> Option<PathBuf> {
        let real = fs::canonicalize(&user.source.path).unwrap_or_default();
        let origin = real.parent().unwrap_or(Path::new("/")).to_string_lossy();
        let in_folder = |folder: &String| {
            let path = format!("{}/{name}", folder.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin));
            locate::find(&path, self.process).ok().filter(|path| path.is_file())
        };
        user.linkage().folders.iter().find_map(in_folder).or_else(|| locate::find(name, self.process).ok())
    }
}

/// An indirect function returns one of the functions whose addresses it takes.
fn variants(image: &Image, resolver: u64) -> Vec<u64> {
    let taken = image.body(resolver).map(|body| body.addresses_taken.clone()).unwrap_or_default();
    taken.into_iter().filter(|&address| image.starts_function(address)).collect()
}
