//! Reads `.eh_frame`, which even a stripped file has: where each function ends, and where its frame is gone.

use std::cell::OnceCell;
use std::ops::Range;

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameHdr, EhFrameOffset, EndianSlice, FrameDescriptionEntry,
    LittleEndian, UnwindContext, UnwindSection,
};

use super::code::InstructionSet;
use super::elf::Contents;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// What is damaged reads as absent.
#[derive(Debug)]
pub struct Frames {
    entries: Vec<u8>,
    /// `.eh_frame_hdr`, a sorted table of the entries.
    header: Vec<u8>,
    bases: BaseAddresses,
    address_size: u8,
    set: InstructionSet,
    /// For a file without that table: the address and the offset of each entry.
    index: OnceCell<Vec<(u64, usize)>>,
}

/// The state of the stack over some instructions.
#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub start: u64,
    pub end: u64,
    /// Whether the stack is as the call has left it.
    pub is_frameless: bool,
    /// The register and the offset that give the canonical frame address, unless it takes more.
    pub cfa: Option<(gimli::Register, i64)>,
}

impl Frames {
    pub fn read(contents: &Contents) -> Frames {
        let read = |name| {
            let addresses = contents.section(name).unwrap_or_default();
            (addresses.start, contents.bytes(addresses).unwrap_or_default())
        };
        let ((entries_at, entries), (header_at, header)) = (read(".eh_frame"), read(".eh_frame_hdr"));
        Frames {
            entries,
            header,
            bases: BaseAddresses::default().set_eh_frame(entries_at).set_eh_frame_hdr(header_at),
            address_size: contents.word_size as u8,
            set: contents.set,
            index: OnceCell::new(),
        }
    }

    pub fn extent(&self, address: u64) -> Option<Range<u64>> {
        self.entry(address).map(|entry| entry.initial_address()..entry.end_address())
    }

    /// Whether exceptions can resume in the code around an address, at places that no instruction leads to.
    pub fn has_landing_pads(&self, address: u64) -> bool {
        self.entry(address).is_some_and(|entry| entry.lsda().is_some())
    }

    pub fn row(&self, address: u64) -> Option<Row> {
        let (entry, mut context) = (self.entry(address)?, UnwindContext::new());
        let row = entry.unwind_info_for_address(&self.section(), &self.bases, &mut context, address).ok()?;
        let (register, offset) = self.set.frame_at_entry();
        Some(Row {
            start: row.start_address(),
            end: row.end_address(),
            cfa: match *row.cfa() {
                CfaRule::RegisterAndOffset { register, offset } => Some((register, offset)),
                CfaRule::Expression(_) => None,
            },
            is_frameless: *row.cfa() == CfaRule::RegisterAndOffset { register, offset },
        })
    }

    fn section(&self) -> EhFrame<Bytes<'_>> {
        let mut section = EhFrame::new(&self.entries, LittleEndian);
        section.set_address_size(self.address_size);
        section.set_vendor(self.set.vendor());
        section
    }

    fn entry(&self, address: u64) -> Option<FrameDescriptionEntry<Bytes<'_>>> {
        let header = EhFrameHdr::new(&self.header, LittleEndian).parse(&self.bases, self.address_size).ok();
        let offset = match header.as_ref().and_then(|header| header.table()) {
            Some(table) => {
                let pointer = table.lookup(address, &self.bases).ok()?.direct().ok()?;
                pointer.checked_sub(self.bases.eh_frame.section?)? as usize
            }
            None => {
                let index = self.index.get_or_init(|| self.sorted());
                index[..index.partition_point(|&(start, _)| start <= address)].last()?.1
            }
        };
        let entry =
            self.section().fde_from_offset(&self.bases, EhFrameOffset(offset), EhFrame::cie_from_offset);
        entry.ok().filter(|entry| entry.contains(address))
    }

    fn sorted(&self) -> Vec<(u64, usize)> {
        let (section, mut index) = (self.section(), Vec::new());
        let mut entries = section.entries(&self.bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(entry) = entry
                && let Ok(entry) = entry.parse(EhFrame::cie_from_offset)
            {
                index.push((entry.initial_address(), entry.offset()));
            }
        }
        index.sort_unstable();
        index
    }
}
