//! Finds the file behind a user address, and so its table, in the kernel's own tree of a process's mappings.
//!
//! The kernel's helper for this takes a lock, which a sample often cannot have. The tree is a maple tree, whose nodes
//! have had one layout since Linux 6.1. It is read without a lock, so whatever is found is checked against the address.

use aeonix_format::WORD;
use aeonix_format::isa::{Alu, Condition, Helper, R0, R1, R2, R3, R7, R8, R9, R10, Register, Size};
use aeonix_format::memory::settings;
use aeonix_format::unwind::{FileKey, Mapping, Rule, Walk};

use super::kernel_memory::{integer_field, task_field};
use super::unwind::UnwindMaps;
use super::walk::{WALK, at};
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::{FieldShape, KernelField, Section};

const LATEST: i16 = at!(Walk, mappings);
const KEY: i16 = at!(Walk, cursor.key);

/// Enough for a million mappings.
const TREE_LEVELS: usize = 8;
/// A node starts with its parent and its pivots. Each pivot is the last address of the slot that it stands for.
const PIVOTS: i16 = 15;
const SLOTS: i32 = 128;
/// The type of a node that also records gaps. It has fewer pivots, so its slots come this much earlier.
const WITH_GAPS: (i32, i32) = (3, 48);
/// Every mapping starts at a multiple of 2 to this.
const LEAST_PAGE_SHIFT: i32 = 12;

const VM_EXEC: i32 = 0x4;
/// The page in which uprobes run their instructions has it, and holds no frames.
const VM_IO: i32 = 0x4000;

fn field(structure: &'static str, name: &'static str, shape: FieldShape) -> KernelField {
    KernelField { structure, name, shape }
}

fn of_area(name: &'static str) -> KernelField {
    field("vm_area_struct", name, FieldShape::Integer64)
}

impl Assembler {
    pub(super) fn find_mapping(&mut self, maps: UnwindMaps) {
        let (site, area, file) = (R7, R8, R9);
        let [known, no_code, anonymous, keyed, looked_up, innermost] = [(); 6].map(|()| self.label());
        self.site(site, R1);
        self.branch_if_in_latest(site, known);
        for offset in (LATEST..).step_by(WORD as usize).take(size_of::<Mapping>() / WORD as usize) {
            let other = offset + size_of::<Mapping>() as i16;
            self.load(R1, WALK, offset);
            self.load(R2, WALK, other);
            self.store(WALK, offset, R2);
            self.store(WALK, other, R1);
        }
        self.branch_if_in_latest(site, known);

        self.copy(R1, 0);
        (0..size_of::<FileKey>() as i16)
            .step_by(WORD as usize)
            .for_each(|word| self.store(WALK, KEY + word, R1));
        self.find_area(area, site, file);
        self.read_field(R0, area, of_area("vm_end"));
        self.branch(site, Condition::AboveOrEqual, R0, no_code);
        self.store(WALK, LATEST + at!(Mapping, end), R0);
        self.read_field(file, area, of_area("vm_start"));
        self.branch(site, Condition::Below, file, no_code);
        self.store(WALK, LATEST + at!(Mapping, start), file);
        self.read_field(R0, area, of_area("vm_pgoff"));
        self.load_from_section(R1, Section::Constants, settings::PAGE_SIZE);
        self.alu(R0, Alu::Multiply, R1);
        self.alu(R0, Alu::Subtract, file);
        self.store(WALK, LATEST + at!(Mapping, bias), R0);

        self.read_field(file, area, field("vm_area_struct", "vm_file", FieldShape::Pointer));
        self.branch(file, Condition::Equal, 0, anonymous);
        self.write_file_key(file);
        self.bind(anonymous);
        // This comes after the key, which the loader asks for with a mapping that is no code.
        self.read_field(R0, area, of_area("vm_flags"));
        self.alu(R0, Alu::And, VM_EXEC | VM_IO);
        self.branch(R0, Condition::NotEqual, VM_EXEC, no_code);
        self.branch(file, Condition::NotEqual, 0, keyed);
        // Of the code without a file, only the vDSO has operations.
        self.read_field(R1, area, field("vm_area_struct", "vm_ops", FieldShape::Pointer));
        self.copy(area, Rule::FRAME_POINTER as i32);
        self.branch(R1, Condition::Equal, 0, looked_up);
        self.is_compat_walk(R1);
        self.store_sized(Size::Bits32, WALK, KEY + at!(FileKey, generation), R1);

        // Linux 6.1 takes no key from memory that came as an argument.
        self.bind(keyed);
        let size = size_of::<FileKey>() as i16;
        for word in (0..size).step_by(WORD as usize) {
            self.load(R1, WALK, KEY + word);
            self.store(R10, word - size, R1);
        }
        self.point(R2, R10, (-size).into());
        self.map(R1, maps.files);
        self.helper(Helper::MapLookupElem);
        self.copy(area, -1);
        self.branch(R0, Condition::Equal, 0, looked_up);
        self.load_sized(Size::Bits32, area, R0, 0);
        self.bind(looked_up);
        self.store(WALK, LATEST + at!(Mapping, root), area);
        self.bind(known);
        self.exit_with(1);

        // The innermost frame is where the thread really is, code or not.
        self.bind(no_code);
        self.store_constant(WALK, LATEST + at!(Mapping, end), 0, R1);
        self.store_constant(WALK, LATEST + at!(Mapping, root), Rule::STOP as i32, R1);
        self.load(R1, WALK, at!(Walk, cursor.depth));
        self.branch(R1, Condition::Equal, 0, innermost);
        self.exit_with(0);
        self.bind(innermost);
        self.exit_with(1);
    }

    pub(super) fn branch_if_in_latest(&mut self, site: Register, inside: Label) {
        let outside = self.label();
        self.load(R1, WALK, LATEST + at!(Mapping, end));
        self.branch(site, Condition::AboveOrEqual, R1, outside);
        self.load(R1, WALK, LATEST + at!(Mapping, start));
        self.branch(site, Condition::AboveOrEqual, R1, inside);
        self.bind(outside);
    }

    /// Leaves in `entry` what the tree has for the address: a `vm_area_struct`, or null.
    fn find_area(&mut self, entry: Register, site: Register, node: Register) {
        let leaf = self.label();
        self.helper(Helper::GetCurrentTask);
        self.read_field(R0, R0, task_field("mm"));
        self.field_address(R0, R0, field("mm_struct", "mm_mt", FieldShape::Struct));
        self.read_field(entry, R0, field("maple_tree", "ma_root", FieldShape::Pointer));
        for _ in 0..TREE_LEVELS {
            // The low byte of a node's address has a tag and the node's type.
            self.copy(R1, entry);
            self.alu(R1, Alu::And, 7);
            self.branch(R1, Condition::Equal, 0, leaf);
            self.copy(node, entry);
            self.alu(node, Alu::And, !0xff);
            self.point(R1, WALK, at!(Walk, node).into());
            self.copy(R2, SLOTS);
            self.copy(R3, node);
            self.helper(Helper::ProbeReadKernel);

            // Each pivot adds a slot, up to the first that is not below the address. A slot's own content never is.
            let (page, goes_on) = (R2, R3);
            self.copy(page, site);
            self.alu(page, Alu::ShiftRight, LEAST_PAGE_SHIFT);
            self.copy(goes_on, WORD as i32);
            for pivot in 1..=PIVOTS {
                self.load(R1, WALK, at!(Walk, node) + pivot * WORD as i16);
                self.alu(R1, Alu::ShiftRight, LEAST_PAGE_SHIFT);
                self.alu(R1, Alu::Subtract, page);
                self.alu(R1, Alu::ShiftRight, 60);
                self.alu(goes_on, Alu::And, R1);
                self.alu(node, Alu::Add, goes_on);
            }
            self.alu(entry, Alu::And, 0xf << 3);
            self.alu(entry, Alu::Xor, WITH_GAPS.0 << 3);
            self.alu(entry, Alu::Subtract, 1);
            self.alu(entry, Alu::ShiftRight, 63);
            self.alu(entry, Alu::Multiply, WITH_GAPS.1);
            self.alu(node, Alu::Subtract, entry);
            self.read_kernel(entry, node, SLOTS, Size::Bits64);
        }
        self.bind(leaf);
    }

    /// It destroys `file`, which must survive helpers.
    fn write_file_key(&mut self, file: Register) {
        let inode = file;
        self.read_field(inode, file, field("file", "f_inode", FieldShape::Pointer));
        for (offset, name) in [(at!(FileKey, inode), "i_ino"), (at!(FileKey, size), "i_size")] {
            self.read_field(R0, inode, field("inode", name, FieldShape::Integer64));
            self.store(WALK, KEY + offset, R0);
        }
        for (offset, setting) in
            [at!(FileKey, seconds), at!(FileKey, nanoseconds)].into_iter().zip(settings::WRITE_TIME)
        {
            self.load_from_section(R0, Section::Constants, setting);
            self.alu(R0, Alu::Add, inode);
            self.read_kernel(R0, R0, 0, Size::Bits32);
            self.store_sized(Size::Bits32, WALK, KEY + offset, R0);
        }
        self.read_field(R0, inode, integer_field("inode", "i_generation"));
        self.store_sized(Size::Bits32, WALK, KEY + at!(FileKey, generation), R0);
        self.read_field(R0, inode, field("inode", "i_sb", FieldShape::Pointer));
        self.read_field(R0, R0, integer_field("super_block", "s_dev"));
        self.store_sized(Size::Bits32, WALK, KEY + at!(FileKey, device), R0);
    }
}
