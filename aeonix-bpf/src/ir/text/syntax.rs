//! The spelling of every operation and its parts. One line here gives a variant both its printer and its parser.

use aeonix_format::{Location, LossId, OutputId, RelocationId, RelocationValue, RequestId, StateId};

use super::tokens::{Reader, Syntax, Writer};
use crate::ir::*;

/// Spells each variant as a list of tokens and fields. The first of them must tell it from the variants above.
macro_rules! spell {
    ($($type:ident {
        $($variant:ident $({ $($field:ident),* })? $(( $($position:ident),* ))? = [$first:tt $($rest:tt)*])*
    })*) => {$(
        impl Syntax for $type {
            fn print(&self, line: &mut Writer) {
                match self {$(
                    $type::$variant $({ $($field),* })? $(( $($position),* ))? => {
                        spell!(@print line $first);
                        $(spell!(@print line $rest);)*
                    }
                )*}
            }

            fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
                $('variant: {
                    spell!(@start line 'variant $first);
                    $(spell!(@parse line $rest);)*
                    return Ok(Some($type::$variant $({ $($field),* })? $(( $($position),* ))?));
                })*
                Ok(None)
            }
        }
    )*};
    (@print $line:ident $field:ident) => { $line.item($field) };
    (@print $line:ident $token:literal) => { $line.token($token) };
    (@start $line:ident $label:lifetime $field:ident) => {
        let Some($field) = Syntax::parse($line)? else { break $label };
    };
    (@start $line:ident $label:lifetime $token:literal) => { if !$line.accept($token) { break $label } };
    (@parse $line:ident $field:ident) => { let $field = $line.item()?; };
    (@parse $line:ident $token:literal) => { $line.expect($token)? };
}

spell! {
    Operation {
        Arithmetic(arithmetic, left, right) = [arithmetic left "," right]
        Compare(comparison, left, right) = ["compare" comparison left "," right]
        Intrinsic(intrinsic) = ["intrinsic" intrinsic]
        Call { function, arguments } = ["call" function "(" arguments ")"]
        Load { from, width } = ["load" width from]
        Store { to, width, value } = ["store" width to "," value]
        Copy { to, from, length } = ["copy" to "," from "," length]
        Zero { to, size } = ["zero" to "," size]
        Update { at, change, value } = ["update" change at "," value]
        Replace { at, expected, value } = ["replace" at "," expected "," value]
        Peek { address, size, loss } = ["peek" address "," size "else" "(" loss ")"]
        ReadMemory { to, address, length, until_zero } = ["read_memory" to "," address "," length "," until_zero]
        TaskId { task, thread } = ["task_id" task "," thread]
        KernelStack { to } = ["kernel_stack" to]
        UserStack { walk } = ["user_stack" walk]
        Collection { state, key, operation } = ["collection" state "(" key ")" operation]
        Emit { output, words, loss } = ["emit" output "(" words ")" "else" loss]
        EmitBuffer { from, length, loss } = ["emit_buffer" from "," length "else" loss]
        Request { request, buffer } = ["request" request "," buffer]
        Loss { site, details } = ["loss" site "(" details ")"]
        Stop { status } = ["stop" status]
        Signal { number } = ["signal" number]
    }
    CollectionOperation {
        Read { at, to, size } = ["read" at "," to "," size]
        Write { at, from, size, loss } = ["write" at "," from "," size "else" loss]
        Update { at, change, value, loss } = ["update" change at "," value "else" loss]
        Replace { at, expected, value, loss } = ["replace" at "," expected "," value "else" loss]
        Record { at, value, bucket, loss } = ["record" at "," value bucket "else" loss]
        TakeWord = ["take_word"]
        Remove = ["remove"]
        Clear = ["clear"]
        Length = ["length"]
        Keys { to, limit } = ["keys" to "," limit]
        KeysToPool { pool, limit } = ["keys_to_pool" pool "," limit]
    }
    Terminator {
        Jump(target) = ["jump" target]
        Branch { comparison, left, right, then, otherwise } =
            ["branch" comparison left "," right "," then "," otherwise]
        Switch { selector, cases, arms, otherwise } =
            ["switch" selector "[" cases "]" "[" arms "]" "else" otherwise]
        Return(results) = ["return" results]
    }
    Intrinsic {
        ProcessId = ["process_id"]
        ThreadId = ["thread_id"]
        SyscallNumber = ["syscall_number"]
        ParentId = ["parent_id"]
        UserId = ["user_id"]
        GroupId = ["group_id"]
        Cgroup = ["cgroup"]
        Task = ["task"]
        TaskStarted = ["task_started"]
        InScope = ["in_scope"]
        IsFiltered = ["is_filtered"]
        IsStandIn = ["is_stand_in"]
        TaskName(word) = ["task_name" word]
        SyscallArgument(position) = ["syscall_argument" position]
        IsCompat = ["is_compat"]
        Argument(position) = ["argument" position]
        Result = ["result"]
        Register(offset) = ["register" offset]
        IsAtReturn = ["is_at_return"]
        Context = ["context"]
        Cookie = ["cookie"]
        CallFrame = ["call_frame"]
        Relocated(relocation, answer) = [relocation answer]
        WallOffset = ["wall_offset"]
        PageSize = ["page_size"]
        Cpu = ["cpu"]
        Now = ["now"]
        SinceBoot = ["since_boot"]
        AtomicTime = ["atomic_time"]
        Started = ["started"]
        Random = ["random"]
    }
    RelocationValue {
        Exists = ["exists"]
        Value = ["value"]
        Bytes = ["bytes"]
        LeftShift = ["left_shift"]
        RightShift = ["right_shift"]
    }
    Arithmetic {
        Add = ["add"]
        Subtract = ["subtract"]
        Multiply = ["multiply"]
        DivideSigned = ["divide_signed"]
        DivideUnsigned = ["divide_unsigned"]
        RemainderSigned = ["remainder_signed"]
        RemainderUnsigned = ["remainder_unsigned"]
        And = ["and"]
        Or = ["or"]
        Xor = ["xor"]
        ShiftLeft = ["shift_left"]
        ShiftRightSigned = ["shift_right_signed"]
        ShiftRightUnsigned = ["shift_right_unsigned"]
    }
    Comparison {
        Equal = ["equal"]
        NotEqual = ["not_equal"]
        LessSigned = ["less_signed"]
        LessOrEqualSigned = ["less_or_equal_signed"]
        GreaterSigned = ["greater_signed"]
        GreaterOrEqualSigned = ["greater_or_equal_signed"]
        LessUnsigned = ["less_unsigned"]
        LessOrEqualUnsigned = ["less_or_equal_unsigned"]
        GreaterUnsigned = ["greater_unsigned"]
        GreaterOrEqualUnsigned = ["greater_or_equal_unsigned"]
    }
    Change {
        Add = ["add"]
        And = ["and"]
        Or = ["or"]
        Xor = ["xor"]
    }
    Width {
        Byte = ["byte"]
        Word = ["word"]
    }
    Space {
        Slot(slot) = [slot]
        State(state) = [state]
        Constants = ["constants"]
    }
    Operand {
        Value(value) = [value]
        Constant(constant) = [constant]
    }
}

/// Spells numbers, and indices as a prefix and a number.
macro_rules! spell_numbers {
    ($($type:ident $(.$field:tt)? = $prefix:literal,)*) => {$(
        impl Syntax for $type {
            fn print(&self, line: &mut Writer) {
                line.word(format_args!("{}{}", $prefix, self $(.$field)?));
            }

            fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
                Ok(line.number($prefix) $(.map(|number| $type { $field: number }))?)
            }
        }
    )*};
}

spell_numbers! {
    i64 = "",
    u32 = "",
    i16 = "",
    u8 = "",
    Value.0 = "v",
    BlockId.0 = "b",
    FunctionId.0 = "f",
    SlotId.0 = "slot",
    StateId.0 = "state",
    OutputId.0 = "output",
    RequestId.0 = "request",
    LossId.0 = "loss",
    RelocationId.0 = "relocation",
}

impl Syntax for bool {
    fn print(&self, line: &mut Writer) {
        line.word(format_args!("{self}"));
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        Ok(if line.accept("true") { Some(true) } else { line.accept("false").then_some(false) })
    }
}

/// `v1<=24`, or just `24` if it is exact.
impl Syntax for Bounded {
    fn print(&self, line: &mut Writer) {
        line.item(&self.operand);
        if *self != self.maximum.into() {
            line.token("<=").item(&self.maximum);
        }
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(operand) = Operand::parse(line)? else { return Ok(None) };
        let exact = operand.constant().and_then(|constant| u32::try_from(constant).ok());
        let maximum = line.after("<=")?.or(exact).ok_or_else(|| line.expected("`<=`"))?;
        Ok(Some(Bounded { operand, maximum }))
    }
}

/// `8`, or `8+v1<=24`.
impl Syntax for Offset {
    fn print(&self, line: &mut Writer) {
        line.item(&self.fixed);
        if let Some(variable) = &self.variable {
            line.token("+").item(variable);
        }
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(fixed) = u32::parse(line)? else { return Ok(None) };
        Ok(Some(Offset { fixed, variable: line.after("+")? }))
    }
}

/// `slot0`, or `slot0+8`.
impl Syntax for Place {
    fn print(&self, line: &mut Writer) {
        line.item(&self.space);
        if self.offset != Offset::default() {
            line.token("+").item(&self.offset);
        }
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(space) = Space::parse(line)? else { return Ok(None) };
        Ok(Some(Place { space, offset: line.after("+")?.unwrap_or_default() }))
    }
}

/// `b1`, or `b1(v0, 5)`.
impl Syntax for Target {
    fn print(&self, line: &mut Writer) {
        line.item(&self.block).enclosed(&self.arguments);
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(block) = BlockId::parse(line)? else { return Ok(None) };
        Ok(Some(Target { block, arguments: line.enclosed()? }))
    }
}

/// `5: 0`, or `5..9: 0` with both ends included.
impl Syntax for Case {
    fn print(&self, line: &mut Writer) {
        line.item(&self.low);
        if self.high != self.low {
            line.token("..").item(&self.high);
        }
        line.token(":").item(&self.arm);
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(low) = i64::parse(line)? else { return Ok(None) };
        let high = line.after("..")?.unwrap_or(low);
        line.expect(":")?;
        Ok(Some(Case { low, high, arm: line.item()? }))
    }
}

impl Syntax for Location {
    fn print(&self, line: &mut Writer) {
        match self.file {
            0 => line.word(format_args!("@{}:{}", self.line, self.column)),
            file => line.word(format_args!("@{file}:{}:{}", self.line, self.column)),
        };
    }

    fn parse(line: &mut Reader) -> Result<Option<Self>, String> {
        let Some(first) = line.after("@")? else { return Ok(None) };
        line.expect(":")?;
        let second = line.item()?;
        Ok(Some(match line.after(":")? {
            Some(column) => Location { file: first, line: second, column },
            None => Location { file: 0, line: first, column: second },
        }))
    }
}
