//! The data sections, each of which the loading library turns into an array of one element.

use aeonix_format::{WORD, memory, symbols};
use object::write::SymbolId;
use object::{SectionKind, SymbolKind};

use super::btf::Btf;
use super::{File, Span};
use crate::bpf::isa::image::{Image, Section};

impl Section {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Section::Constants => memory::CONSTANT_SECTION,
            Section::Data => memory::DATA_SECTION,
            Section::Control => memory::CONTROL_SECTION,
            Section::Relocations => memory::RELOCATION_SECTION,
            Section::Losses => memory::LOSS_SECTION,
        }
    }
}

/// The symbols that span the sections.
pub struct DataSymbols(Vec<(Section, SymbolId)>);

impl DataSymbols {
    pub fn of(&self, section: Section) -> SymbolId {
        self.0.iter().find(|(written, _)| *written == section).expect("every section is written").1
    }
}

pub fn write(file: &mut File, btf: &mut Btf, image: &Image) -> DataSymbols {
    let control = [0; memory::control::SIZE as usize];
    let values = vec![0; image.relocation_size as usize];
    let sections: [(Section, &str, &[u8]); _] = [
        (Section::Constants, symbols::CONSTANTS, &image.constants),
        (Section::Data, symbols::DATA, &image.data),
        (Section::Control, symbols::CONTROL, &control),
        (Section::Relocations, symbols::RELOCATIONS, &values),
        (Section::Losses, symbols::LOSSES, &[]),
    ];
    let symbols = sections.map(|(which, symbol, content)| {
        // The kernel has no empty arrays, and the loader counts on finding them all.
        let size = if which == Section::Losses { image.loss_size } else { content.len() as u32 }.max(WORD);
        let section = if which == Section::Losses {
            file.zeroed_section(which.name(), size)
        } else {
            let kind =
                if which == Section::Constants { SectionKind::ReadOnlyData } else { SectionKind::Data };
            let mut content = content.to_vec();
            content.resize(size as usize, 0);
            file.section(which.name(), kind, content)
        };
        let type_id = btf.memory(size);
        btf.data_section(which.name(), &[(symbol, type_id, size)]);
        (which, file.symbol(symbol, SymbolKind::Data, true, Span { section, offset: 0, size }))
    });
    DataSymbols(symbols.into())
}
