//! Code for the states that are kept in maps.

use aeonix_format::isa::{Alu, Atomic, Condition, Helper, Instruction, R0, R1, R2, R3, R4, R5, R10, Size};
use aeonix_format::memory::settings;
use aeonix_format::{LossId, StateId, TierKind, WORD, summary};

use super::Emitter;
use super::memory::Address;
use crate::bpf::codegen::builder::loss_entry;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::isa::assembler::Label;
use crate::bpf::isa::image::Section;
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::routines::maps::{BUSY, KEY_EXISTS, MapRoutine, NO_SUCH_KEY};
use crate::bpf::storage::{Collection, Side, Tier};
use crate::ir::{Change, CollectionOperation, Offset, Operand, Place};

const ONLY_IF_ABSENT: i32 = 1;
const CREATE_TASK_STORAGE: i32 = 1;

/// What an operation works on.
#[derive(Clone, Copy)]
struct Subject<'a> {
    collection: &'a Collection,
    side: &'a Side,
    /// Those of the key's size class.
    tiers: &'a [Tier],
    key: Option<Place>,
}

/// What a new key is inserted with.
#[derive(Clone, Copy)]
enum Fresh {
    /// Zeros, to which the operation is then applied.
    Zeros,
    /// The operation's whole outcome, so that no other CPU sees a value that was never meant.
    Value(Place),
    Word(Operand),
}

impl Emitter<'_, '_> {
    pub(super) fn collection(&mut self, state: StateId, key: Option<Place>, operation: &CollectionOperation) {
        self.on_current_side(state, key, |this, subject| match *operation {
            CollectionOperation::Read { at, to, size } => this.read(subject, at, to, size),
            CollectionOperation::Write { at, from, size, loss } => {
                let fresh =
                    if size == subject.collection.value_size { Fresh::Value(from) } else { Fresh::Zeros };
                this.with_entry(subject, fresh, loss, |this, _| {
                    this.copy_value(subject.collection, at, size, |found| (found, from.into()))
                });
            }
            CollectionOperation::Update { at, change, value, loss } => {
                let is_whole = subject.collection.value_size == WORD && change != Change::And;
                let fresh = if is_whole { Fresh::Word(value) } else { Fresh::Zeros };
                this.with_entry(subject, fresh, loss, |this, atomic| {
                    this.change_word(Address::Found(at), change, value, atomic)
                });
            }
            // If the key cannot be added, r0 is 0, which is the result that is due.
            CollectionOperation::Replace { at, expected, value, loss } => {
                this.with_entry(subject, Fresh::Zeros, loss, |this, _| {
                    this.replace_word(Address::Found(at), expected, value)
                });
            }
            CollectionOperation::Record { at, value, bucket, loss } => {
                this.with_entry(subject, Fresh::Zeros, loss, |this, atomic| {
                    this.record(subject.collection, at, value, bucket, atomic)
                });
            }
            CollectionOperation::TakeWord => this.take_word(subject),
            CollectionOperation::Remove => this.remove(subject),
            CollectionOperation::Clear => this.clear(subject),
            CollectionOperation::Length => {
                let length = subject.side.length.expect("a map whose length is asked for has a counter");
                this.code.load_from_section(R0, Section::Data, length);
            }
            CollectionOperation::Keys { to, limit } => {
                this.pointer(R1, Place::from(to).into(), limit * subject.collection.key_size + WORD, R2);
                this.list_keys(subject, limit);
            }
            CollectionOperation::KeysToPool { pool, limit } => this.keys_to_pool(subject, pool, limit),
        });
    }

    /// Adds to a plain state that is kept per CPU.
    pub(super) fn add_per_cpu(&mut self, state: StateId, at: Offset, value: Operand) {
        self.on_current_side(state, None, |this, subject| {
            this.code.element(subject.tiers[0].map, 0, this.impossible);
            this.change_word(Address::Found(at), Change::Add, value, !subject.collection.has_one_writer);
        });
    }

    fn on_current_side(&mut self, state: StateId, key: Option<Place>, operate: impl Fn(&mut Self, Subject)) {
        let collection = self.setting.storage.collection(state).expect("the state has maps");
        let on_side = |this: &mut Self, side: &Side| {
            let whole = Subject { collection, side, tiers: &side.tiers, key };
            let Some(key) = key.filter(|_| collection.shared_capacity.is_some()) else {
                return operate(this, whole);
            };
            let done = this.code.label();
            let (base, offset) = this.address(key.into(), WORD, [R1, R2]);
            this.code.load(R1, base, offset);
            for tiers in side.size_classes() {
                let larger = this.code.label();
                if tiers[0].key_size < collection.key_size {
                    this.code.branch(R1, Condition::Above, tiers[0].key_size as i32, larger);
                }
                operate(this, Subject { tiers, ..whole });
                this.code.jump(done);
                this.code.bind(larger);
            }
            this.code.bind(done);
        };
        let Some(selector) = collection.selector else { return on_side(self, &collection.sides[0]) };
        let (second, done) = (self.code.label(), self.code.label());
        self.code.load_from_section(R1, Section::Data, selector);
        self.code.branch(R1, Condition::NotEqual, 0, second);
        on_side(self, &collection.sides[0]);
        self.code.jump(done);
        self.code.bind(second);
        on_side(self, &collection.sides[1]);
        self.code.bind(done);
    }

    /// Leaves the value's address in r0, or jumps to `absent`. With `create`, task storage is made if need be.
    fn find(&mut self, subject: Subject, tier: Tier, create: bool, absent: Label) {
        match (tier.kind, subject.key) {
            (TierKind::Task, _) => self.find_in_task(subject, tier, create, absent),
            (_, None) => self.code.element(tier.map, 0, self.impossible),
            (TierKind::Array | TierKind::Pool, Some(key)) => {
                let (base, offset) = self.address(key.into(), WORD, [R1, R2]);
                // The loader may make a tier smaller, and makes a pool larger.
                let bound = if tier.kind == TierKind::Pool { i32::MAX } else { tier.entries as i32 };
                self.code.load(R1, base, offset);
                self.code.branch(R1, Condition::AboveOrEqual, bound, absent);
                self.code.element(tier.map, R1, absent);
            }
            (TierKind::Hash, Some(_)) => {
                self.name_entry(subject, tier);
                self.code.helper(Helper::MapLookupElem);
                self.code.branch(R0, Condition::Equal, 0, absent);
            }
        }
    }

    fn find_in_task(&mut self, subject: Subject, tier: Tier, create: bool, absent: Label) {
        self.name_entry(subject, tier);
        self.code.copy(R3, 0);
        self.code.copy(R4, if create { CREATE_TASK_STORAGE } else { 0 });
        self.code.helper(Helper::TaskStorageGet);
        let presence = subject.collection.has_removals.then_some(subject.collection.value_size as i16);
        if create {
            self.code.branch(R0, Condition::Equal, 0, absent);
            return presence.into_iter().for_each(|word| self.code.store_constant(R0, word, 1, R1));
        }
        let (found, checked) = (self.code.label(), self.code.label());
        self.code.branch(R0, Condition::NotEqual, 0, found);
        let paths = self.code.paths();
        self.code.load_from_section(R1, Section::Constants, settings::TASK_LOOKUP_CAN_FAIL);
        self.code.branch(R1, Condition::Equal, 0, checked);
        // Unlike a lookup, a deletion tells a lock from an absent entry.
        self.name_entry(subject, tier);
        self.code.helper(Helper::TaskStorageDelete);
        self.count_failure(subject, NO_SUCH_KEY, None);
        self.code.bind_after_setting(checked, paths);
        self.code.jump(absent);
        self.code.bind(found);
        if let Some(word) = presence {
            self.code.load(R1, R0, word);
            self.code.branch(R1, Condition::Equal, 0, absent);
        }
    }

    /// Counts the error in r0 by its cause, unless it is the `harmless` one, and leaves 0 there.
    fn count_failure(&mut self, subject: Subject, harmless: i32, full: Option<LossId>) {
        let failures = subject.collection.failures.expect("only a hash map or task storage fails");
        self.code.copy(R1, R0);
        self.code.copy(R2, harmless);
        self.code.copy(R3, loss_entry(failures) as i32);
        self.code.copy(R4, loss_entry(full.unwrap_or(failures)) as i32);
        self.call_runtime(RuntimeRoutine::Map(MapRoutine::CountFailure));
    }

    /// Puts the map in r1 and the key, or the task, in r2.
    fn name_entry(&mut self, subject: Subject, tier: Tier) {
        match subject.key.filter(|_| tier.kind == TierKind::Hash) {
            Some(key) => self.pointer(R2, key.into(), tier.key_size, R1),
            None => self.current_task(R2),
        }
        self.code.map(R1, tier.map);
    }

    fn read(&mut self, subject: Subject, at: Offset, to: Place, size: u32) {
        let (absent, done) = (self.code.label(), self.code.label());
        self.find(subject, subject.tiers[0], false, absent);
        self.copy_value(subject.collection, at, size, |found| (to.into(), found));
        self.code.copy(R0, 1);
        self.code.jump(done);
        self.code.bind(absent);
        self.zero_value(subject.collection, at, size, to);
        self.code.copy(R0, 0);
        self.code.bind(done);
    }

    /// Runs `apply` with the value's address in r0, after adding the key if need be. It is told whether its
    /// update has to be atomic.
    fn with_entry(&mut self, subject: Subject, fresh: Fresh, loss: LossId, apply: impl Fn(&mut Self, bool)) {
        let (found, done) = (self.code.label(), self.code.label());
        for &tier in subject.tiers {
            let absent = self.code.label();
            self.find(subject, tier, true, absent);
            if tier.per_cpu && subject.collection.has_one_writer {
                apply(self, false);
                self.code.jump(done);
            } else {
                self.code.jump(found);
            }
            self.code.bind(absent);
        }
        if self.code.is_reachable() {
            self.add_key(subject, fresh, loss, (found, done));
            self.code.jump(done);
        }
        self.code.bind(found);
        if self.code.is_reachable() {
            apply(self, true);
        }
        self.code.bind(done);
    }

    /// Jumps to `found` with the value's address in r0, or to `done`, or else counts why it could not.
    fn add_key(&mut self, subject: Subject, fresh: Fresh, loss: LossId, (found, done): (Label, Label)) {
        let try_tier = |this: &mut Self, tier: Tier| {
            let absent = this.code.label();
            this.insert(subject, tier, fresh, done);
            this.code.store(R10, reserved::SCRATCH, R0);
            // If that failed, another CPU may have added the key first.
            this.find(subject, tier, true, absent);
            this.code.jump(found);
            this.code.bind(absent);
        };
        let mut hashes = subject.tiers.iter().filter(|tier| tier.kind == TierKind::Hash);
        if let Some((capacity, length)) = subject.collection.shared_capacity.zip(subject.side.length) {
            let has_room = self.code.label();
            self.code.load_from_section(R1, Section::Data, length);
            self.code.branch(R1, Condition::Less, capacity as i32, has_room);
            self.code.count_loss(loss, [R1, R2]);
            self.code.copy(R0, 0);
            self.code.jump(done);
            self.code.bind(has_room);
        }
        hashes.clone().for_each(|&tier| try_tier(self, tier));
        let Some(&last) = hashes.next_back() else {
            self.code.copy(R0, BUSY);
            return self.count_failure(subject, NO_SUCH_KEY, None);
        };
        // If a key has come and gone meanwhile, a write counts as overwritten. Any other update tries again.
        let is_write = matches!(fresh, Fresh::Value(_));
        if let Some(spares) = last.spares {
            self.code.load(R1, R10, reserved::SCRATCH);
            self.call_runtime(RuntimeRoutine::Map(MapRoutine::FreeSpare { map: last.map, spares }));
        }
        if last.spares.is_some() || (subject.collection.has_removals && !is_write) {
            try_tier(self, last);
        }
        self.code.load(R0, R10, reserved::SCRATCH);
        self.count_failure(subject, if is_write { KEY_EXISTS } else { NO_SUCH_KEY }, Some(loss));
    }

    /// Jumps to `done` if that leaves nothing to do. Otherwise the helper's result is in r0.
    fn insert(&mut self, subject: Subject, tier: Tier, fresh: Fresh, done: Label) {
        match fresh {
            Fresh::Zeros => self.pointer(R3, Address::Zeros, subject.collection.value_size, R1),
            Fresh::Value(place) => self.pointer(R3, place.into(), subject.collection.value_size, R1),
            Fresh::Word(value) => {
                let source = self.in_register(value, R1);
                self.code.store(R10, reserved::SCRATCH, source);
                self.code.point(R3, R10, reserved::SCRATCH.into());
            }
        }
        self.name_entry(subject, tier);
        self.code.copy(R4, ONLY_IF_ABSENT);
        self.code.helper(Helper::MapUpdateElem);
        let is_complete = !matches!(fresh, Fresh::Zeros);
        if is_complete || subject.side.length.is_some() {
            let failed = self.code.label();
            self.code.branch_if_failed(failed);
            self.count_keys(subject, 1);
            if is_complete {
                self.code.jump(done);
            }
            self.code.bind(failed);
        }
    }

    fn count_keys(&mut self, subject: Subject, change: i32) {
        if let Some(length) = subject.side.length {
            self.code.add_in_section(Section::Data, length, change, [R1, R2]);
        }
    }

    fn record(
        &mut self,
        collection: &Collection,
        at: u32,
        value: Operand,
        bucket: Option<Operand>,
        atomic: bool,
    ) {
        if at > 0 {
            self.code.alu(R0, Alu::Add, at as i32);
        }
        if let Some(bucket) = bucket {
            let maximum = (collection.value_size - at - summary::BUCKETS) / WORD - 1;
            self.put_bounded(R1, crate::ir::Bounded { operand: bucket, maximum });
            self.code.alu(R1, Alu::ShiftLeft, WORD.ilog2() as i32);
            self.code.alu(R1, Alu::Add, R0);
            self.code.copy(R2, 1);
            self.code.add_to(R1, summary::BUCKETS as i16, R2, atomic);
        }
        self.put(R2, value);
        let (extreme, done) = (self.code.label(), self.code.label());
        if !atomic {
            // Nearly every value lies between the extremes so far and wraps no sum, and then needs no call.
            for (offset, mask) in summary::EXTREMES {
                self.code.constant(R1, mask);
                self.code.alu(R1, Alu::Xor, R2);
                self.code.load(R3, R0, offset as i16);
                self.code.branch(R3, Condition::Below, R1, extreme);
            }
            self.code.load(R3, R0, summary::SUM as i16);
            self.code.add_noting_wrap(R3, R2);
            self.code.branch(R3, Condition::Less, 0, extreme);
            self.code.store(R0, summary::SUM as i16, R5);
            self.code.count_value(R0, false);
            self.code.jump(done);
        }
        self.code.bind(extreme);
        self.code.copy(R1, R0);
        self.call_runtime(RuntimeRoutine::Record { atomic });
        self.code.bind(done);
    }

    fn take_word(&mut self, subject: Subject) {
        self.if_present(subject, |this| {
            if subject.tiers[0].kind == TierKind::Pool {
                // This gives a buffer back, which must come after all reads of it on any processor.
                this.code.copy(R1, 0);
                this.code.atomic(R0, 0, Atomic::Exchange, R1);
            } else {
                this.code.load(R1, R0, 0);
                this.code.store_constant(R0, 0, 0, R2);
            }
            this.code.copy(R0, R1);
        });
    }

    /// Runs `apply` with the value's address in r0, or else leaves 0 there.
    fn if_present(&mut self, subject: Subject, apply: impl FnOnce(&mut Self)) {
        let (absent, done) = (self.code.label(), self.code.label());
        self.find(subject, subject.tiers[0], false, absent);
        apply(self);
        self.code.jump(done);
        self.code.bind(absent);
        self.code.copy(R0, 0);
        self.code.bind(done);
    }

    fn remove(&mut self, subject: Subject) {
        let tier = subject.tiers[0];
        if tier.kind == TierKind::Task {
            return self.if_present(subject, |this| {
                this.zero(Address::Found(Offset::default()), subject.collection.value_size + WORD);
                this.code.copy(R0, 1);
            });
        }
        let (failed, done) = (self.code.label(), self.code.label());
        self.name_entry(subject, tier);
        self.code.helper(Helper::MapDeleteElem);
        self.code.branch_if_failed(failed);
        self.count_keys(subject, -1);
        self.code.copy(R0, 1);
        self.code.jump(done);
        self.code.bind(failed);
        self.count_failure(subject, NO_SUCH_KEY, None);
        self.code.bind(done);
    }

    fn clear(&mut self, subject: Subject) {
        for &Tier { map, kind, spares, .. } in subject.tiers {
            if let (TierKind::Hash, Some(failures)) = (kind, subject.collection.failures) {
                let length = subject.side.length;
                self.call_runtime(RuntimeRoutine::Map(MapRoutine::Clear { map, spares, length, failures }));
            } else {
                self.code.element(map, 0, self.impossible);
                self.zero(Address::Found(Offset::default()), subject.collection.value_size);
            }
        }
    }

    /// Into the buffer in r1.
    fn list_keys(&mut self, subject: Subject, limit: u32) {
        let maps = std::array::from_fn(|class| {
            subject.tiers.get(class).map(|tier| (tier.map, tier.spares, tier.key_size))
        });
        self.call_runtime(RuntimeRoutine::Map(MapRoutine::Keys {
            maps,
            room: subject.collection.key_size,
            limit,
        }));
    }

    fn keys_to_pool(&mut self, subject: Subject, pool: StateId, limit: u32) {
        let pool = self.setting.storage.collection(pool).expect("a pool has a map").sides[0].tiers[0].map;
        let (none, done) = (self.code.label(), self.code.label());
        self.call_runtime(RuntimeRoutine::ClaimFrame(pool));
        self.code.element(pool, R0, none);
        self.code.point(R1, R0, WORD as i32);
        self.list_keys(subject, limit);
        // The lookup has left the index there.
        self.code.push(Instruction::Load {
            size: Size::Bits32,
            destination: R0,
            base: R10,
            offset: reserved::SCRATCH,
        });
        self.code.jump(done);
        self.code.bind(none);
        self.code.copy(R0, -1);
        self.code.bind(done);
    }

    pub(super) fn call_runtime(&mut self, routine: RuntimeRoutine) {
        let routine = self.builder.runtime_routine(routine, self.code.location);
        self.code.call(routine);
    }
}
