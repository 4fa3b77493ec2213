//! What a probe knows of its hit: the task, the clock, arguments and registers.

use aeonix_format::btf::CType;
use aeonix_format::has_wildcard;

use super::aggregates::in_mode;
use super::casts::printable;
use super::value::Value;
use super::{Translator, mismatch};
use crate::probes::Kind;
use crate::syntax::ast::{Base, Expression, ExpressionKind, Packing};
use crate::types::{Int, StackMode, Type};
use crate::{Argument, Passing, Problem, Result, Span, Word};

/// For [`Value::held`]: a system call's pointer, which Aeonix reads as a `string` or a `list` unless it is cast.
pub const TEXT: &str = "text";
pub const LIST: &str = "list";

const NAME_SIZE: u32 = 16;

impl<'a> Translator<'a> {
    /// What a name means without arguments, if it is a builtin.
    pub(super) fn builtin(&mut self, name: &str, span: Span) -> Result<Option<Value>> {
        let (kind, name) = (self.unit.point.kind, name.strip_prefix("__builtin_").unwrap_or(name));
        let id = |code: &str| Value::int(code, Int::new(32, false));
        let number = |code: &str, width| Value::int(code, Int::below(width));
        let variable = |ty: &str, name: &str| format!("read<{ty}>(kernel_address(\"{name}\"))");
        Ok(Some(match name {
            "true" | "false" => Value::truth(name == "true"),
            "pid" => id("task.pid"),
            "tid" => id("task.tid"),
            "uid" => number("task.uid", 32),
            "gid" => number("task.gid", 32),
            "username" => printable("User", &[("id", id("task.uid"))]),
            "comm" => Value::string("task.name", NAME_SIZE),
            "cgroup" => Value::new("task.cgroup", Type::U64, ""),
            "cpu" => number("cpu.id", 32),
            "ncpus" => number(&variable("u32", "nr_cpu_ids"), 32),
            "jiffies" => Value::new(variable("u64", "jiffies_64"), Type::U64, "u64"),
            "numaid" => number(&format!("read<u32>({})", per_cpu("\"numa_node\"", "cpu.id")), 32),
            "nsecs" => number("time.boot", 63),
            "elapsed" => number("time.elapsed", 63),
            "rand" => id("random()"),
            "curtask" => {
                let name = Base::Structure {
                    name: Some("task_struct".into()),
                    is_union: false,
                    members: None,
                    packing: Packing::default(),
                };
                Value::new(
                    "task.raw",
                    Type::Pointer(self.types.find(&name, None, span)?),
                    "*kernel.task_struct",
                )
            }
            "ppid" | "pcomm" | "leader_tid" | "leader_comm" => {
                let task = self.builtin("curtask", span)?.expect("it is a builtin");
                self.relative(name, task, span)?
            }
            "cpid" => {
                if self.invocation.child.is_none() {
                    self.pass.warnings.push(Problem::new(span, "cpid is 0, since -c has started no command"));
                }
                Value::number(self.invocation.child.unwrap_or(0).into(), Int::new(32, false))
            }
            "has_cpid" => Value::truth(self.invocation.child.is_some()),
            "kstack" | "ustack" | "dw_ustack" => self.stack(name, &[])?,
            "probe" => self.probe_name(),
            "probetype" if matches!(kind, Kind::Begin | Kind::End | Kind::Signal) => Value::text(b"special"),
            "probetype" => Value::text(kind.name().as_bytes()),
            "func" => self.function(span)?,
            "usermode" if kind.is_hook() && !kind.is_in_kernel_code() && !kind.is_in_user_code() => {
                Value::bool("registers.ip as int >= 0").at(3).cast("int").typed(Type::Int(Int::new(8, false)))
            }
            "usermode" => Value::number((!kind.is_in_kernel_code()).into(), Int::new(8, false)),
            "args" => Value::new("args", Type::Arguments, ""),
            "ctx" if kind == Kind::Iter => Value::new("args", Type::Arguments, ""),
            "ctx" => {
                return Err(Problem::unsupported(
                    span,
                    "`ctx` outside an iterator",
                    "read `args`, or `reg(\"NAME\")`",
                ));
            }
            "retval" => self.word(Word::Result, span)?,
            "config" => self.configuration(span)?,
            "default_str_length" => Value::literal(self.settings.max_strlen.into()),
            _ if let Some(Ok(position)) = name.strip_prefix("arg").map(str::parse) => {
                self.word(Word::Argument(position), span)?
            }
            _ if let Some(Ok(position)) = name.strip_prefix("sarg").map(str::parse::<u8>) => {
                let at = 8 * u32::from(position) + self.target.abi().return_address_size;
                Value::new(format!("read<u64>(registers.sp + {at})"), Type::U64, "u64")
            }
            _ => return Ok(None),
        }))
    }

    /// The id or the name of a task's parent or leader.
    pub(super) fn relative(&mut self, name: &str, task: Value, span: Span) -> Result<Value> {
        let other =
            self.field(task, if name.starts_with('p') { "real_parent" } else { "group_leader" }, span)?;
        self.field(other, if name.ends_with("comm") { "comm" } else { "pid" }, span)
    }

    fn configuration(&mut self, span: Span) -> Result<Value> {
        let (settings, number) =
            (&self.settings, |number: u32| Value::number(number.into(), Int::new(64, false)));
        let fields = [
            ("cpp_demangle", Value::truth(true)),
            ("max_cat_bytes", number(settings.max_cat_bytes)),
            ("max_map_keys", number(settings.max_map_keys.unwrap_or(aeonix_format::DEFAULT_CAPACITY))),
            ("max_strlen", number(settings.max_strlen)),
            (
                "missing_probes",
                Value::text(format!("{:?}", settings.missing_probes).to_lowercase().as_bytes()),
            ),
            ("print_maps_on_exit", Value::truth(settings.print_maps_on_exit)),
            ("show_debug_info", Value::truth(settings.show_debug_info)),
            ("stack_mode", Value::text(settings.stack_mode.name().as_bytes())),
            ("str_trunc_trailer", Value::text(settings.str_trunc_trailer.as_bytes())),
        ];
        self.record(fields.map(|(name, value)| (name.into(), value)).into(), span)
    }

    fn probe_name(&mut self) -> Value {
        let point = &self.unit.point;
        let longest = point.names.iter().map(String::len).max().unwrap_or(0) as u32;
        if point.kind.is_hook()
            && (point.names.len() > 1
                || has_wildcard(&point.hook)
                || point.names.first() == Some(&point.hook))
        {
            self.unit.is_particular |=
                !matches!(point.kind, Kind::Tracepoint | Kind::Kprobe | Kind::Kretprobe);
            return Value::string("probe.name", longest.max(u8::MAX.into()));
        }
        self.unit.is_particular = true;
        Value::text(point.names[0].as_bytes())
    }

    fn function(&mut self, span: Span) -> Result<Value> {
        let point = &self.unit.point;
        let has_address =
            !matches!(point.kind, Kind::Kretprobe | Kind::Uretprobe | Kind::Fentry | Kind::Fexit);
        if !point.kind.is_hook() || matches!(point.kind, Kind::Tracepoint | Kind::RawTracepoint | Kind::Iter)
        {
            return Err(Problem::new(
                span,
                format!("The func builtin can not be used with '{}' probes", point.kind.name()),
            ));
        }
        self.facts.is_func_text |= !has_address;
        if !self.facts.is_func_text
            || !point.kind.is_in_kernel_code() && !matches!(point.kind, Kind::Uprobe | Kind::Uretprobe)
        {
            return Ok(symbol(point.kind.is_in_user_code(), "registers.ip"));
        }
        self.unit.is_particular = true;
        let start = point
            .binary
            .as_ref()
            .map_or(point.hook.rfind(':').unwrap_or(0), |path| point.kind.name().len() + 1 + path.len())
            + 1;
        Ok(match has_wildcard(&point.hook) {
            true => Value::string(format!("probe.name[{start}..]"), self.settings.max_strlen),
            false => Value::text(aeonix_format::split_offset(&point.hook[start..]).0.as_bytes()),
        })
    }

    pub(super) fn stack(&mut self, name: &str, arguments: &'a [Expression]) -> Result<Value> {
        let (is_user, mut mode) = (name != "kstack", self.settings.stack_mode);
        let ty = if is_user { "ustack" } else { "kstack" };
        // The loader runs the other probes, and its own stack would say nothing.
        let mut code = if self.unit.point.kind.is_hook() {
            format!("task.{ty}")
        } else {
            format!("({{ state none: {ty}; none }})")
        };
        for argument in arguments {
            let named = self.unaliased(argument, |_, written| match &written.kind {
                ExpressionKind::Name(name) => StackMode::named(name),
                _ => None,
            });
            match named {
                Some(named) => mode = named,
                None => code += &format!("[..{}]", self.number(argument)?),
            }
        }
        let ty = Type::Stack { is_user, mode };
        Ok(Value::new(in_mode(&code, mode), ty.clone(), self.spelling(&ty, false)))
    }

    fn arguments(&mut self, span: Span) -> Result<Vec<Argument>> {
        let point = &self.unit.point;
        self.unit.is_particular = true;
        if !point.kind.is_hook() {
            return Err(Problem::new(
                span,
                format!("The args builtin can not be used with '{}' probes", point.kind.name()),
            ));
        }
        self.target.arguments(&point.hook).map_err(|message| Problem::new(span, message))
    }

    pub(super) fn argument(&mut self, name: &str, span: Span) -> Result<Value> {
        let all = self.arguments(span)?;
        let is_raw = self.unit.point.kind == Kind::RawTracepoint;
        match all.iter().find(|argument| argument.name == name) {
            Some(found) if !(is_raw && found.passing == Passing::Registers) => {
                self.read_argument(found, span)
            }
            _ if name == "retval" && self.unit.point.kind == Kind::Fexit => self.word(Word::Result, span),
            _ if name == "common_pid" => Ok(Value::int("task.raw.pid", Int::new(32, true))),
            _ => {
                let names: Vec<&str> = all.iter().map(|argument| argument.name.as_str()).collect();
                let message = format!("{} has no argument '{name}'", self.unit.point.hook);
                Err(Problem::new(span, message).help(format!("it has: {}", names.join(", "))))
            }
        }
    }

    fn read_argument(&mut self, Argument { name, ty, passing }: &Argument, span: Span) -> Result<Value> {
        let code = format!("args.{name}");
        Ok(match passing {
            Passing::Plain => self.place_of(code, ty),
            Passing::Text => Value::new(code, Type::Pointer(CType::Character), TEXT),
            Passing::List => Value::new(code, Type::Pointer(CType::Pointer(CType::Character.into())), LIST),
            Passing::Registers => {
                let each = |position| Value::new(format!("args[{position}]"), Type::U64, "int");
                self.array((0..aeonix_format::arch::SYSCALL_ARGUMENTS).map(each).collect(), span)?
            }
        })
    }

    pub(super) fn all_arguments(&mut self, span: Span) -> Result<Value> {
        let mut fields = Vec::new();
        for argument in self.arguments(span)? {
            let value = self.read_argument(&argument, span)?;
            fields.push((argument.name, self.load(value, span)?));
        }
        self.record(fields, span)
    }

    /// `argN` or `retval`. Only `fexit` gives it a type: elsewhere it is the whole register.
    fn word(&mut self, word: Word, span: Span) -> Result<Value> {
        let (point, registers) = (&self.unit.point, &self.target.abi().registers);
        let (code, register) = match word {
            Word::Argument(position) => {
                (format!("args[{position}]"), registers.function_arguments.get(usize::from(position)))
            }
            Word::Result => ("probe.result".into(), Some(&registers.result)),
        };
        let register =
            register.map(|&offset| format!("registers.{}", registers.public_names[offset as usize / 8]));
        let is_shared = point.kind == Kind::RawTracepoint && point.hook.contains(":sys_e");
        let ty = match (point.kind, word) {
            (Kind::Usdt, Word::Argument(_)) => return Ok(Value::int(code, Int::new(64, true))),
            (_, Word::Argument(1)) if is_shared => {
                self.unit.is_particular = true;
                return Ok(Value::new(
                    if point.hook.ends_with("exit") { "probe.result" } else { "syscall.number" },
                    Type::U64,
                    "int",
                ));
            }
            _ if is_shared => {
                return Err(Problem::unsupported(
                    span,
                    "this argument",
                    "use `tracepoint:raw_syscalls:*` and `args.args`",
                ));
            }
            // Aeonix has no arguments past a function's start, and follows Go's own convention.
            (Kind::Uprobe, Word::Argument(_)) if point.is_whole_function() || register.is_none() => {
                self.unit.is_particular = true;
                return Ok(Value::new(code, Type::U64, "int"));
            }
            (Kind::Uprobe, Word::Argument(_)) | (Kind::Uretprobe, Word::Result) => None,
            (Kind::Kprobe, Word::Argument(_)) | (Kind::Kretprobe, Word::Result)
                if has_wildcard(&point.hook) =>
            {
                None
            }
            (Kind::Kprobe | Kind::RawTracepoint, Word::Argument(_))
            | (Kind::Kretprobe | Kind::Fexit, Word::Result) => self.target.word(&point.hook, word),
            (kind, _) => {
                let name = if let Word::Argument(position) = word {
                    format!("arg{position}")
                } else {
                    "retval".into()
                };
                return Err(Problem::new(
                    span,
                    format!("The {name} builtin can not be used with '{}' probes", kind.name()),
                ));
            }
        };
        self.unit.is_particular = true;
        let ty = ty.filter(|ty| ty.integer().is_some());
        Ok(match (ty, register) {
            (Some(ty), _) if point.kind == Kind::Fexit => self.place_of(code, &ty),
            (Some(ty), _) if let Some(narrow) = ty.integer().filter(|integer| integer.bits < 64) => {
                let value = Value::new(
                    code,
                    Type::Int(Int::below(32)),
                    if narrow.signed || ty == CType::Bool { "" } else { "int" },
                );
                if value.held.is_empty() { value.cast("u32") } else { value }
            }
            (Some(_), _) => Value::new(code, Type::U64, ""),
            (None, Some(register)) if !matches!(point.kind, Kind::Fexit | Kind::RawTracepoint) => {
                Value::new(register, Type::U64, "")
            }
            (None, _) => return Err(Problem::new(span, format!("{} has no such value", point.hook))),
        })
    }

    pub(super) fn register(&mut self, name: &'a Expression) -> Result<Value> {
        let text = String::from_utf8_lossy(&self.literal_text(name)?).into_owned();
        let known = self.target.abi().registers.public_names;
        let renamed = match text.as_str() {
            "pc" => "ip".into(),
            "pstate" => "flags".into(),
            _ => text.replace("regs[", "x").replace(']', ""),
        };
        let spellings = [&renamed, text.get(1..).unwrap_or_default(), &text.replacen('r', "x", 1)];
        let found = spellings.into_iter().find(|spelling| !spelling.is_empty() && known.contains(spelling));
        let found = found.ok_or_else(|| {
            Problem::new(name.span, format!("'{text}' is not a valid register on this architecture"))
        })?;
        Ok(Value::new(format!("registers.{found}"), Type::U64, ""))
    }

    pub(super) fn stack_length(&mut self, stack: &'a Expression) -> Result<Value> {
        let value = self.value(stack)?;
        let Type::Stack { mode, .. } = value.ty else {
            return Err(mismatch(stack.span, "a map or a stack", &value.ty));
        };
        let field =
            if mode == StackMode::Bpftrace { String::new() } else { format!("{}_stack.", mode.name()) };
        Ok(Value::int(value.then(&format!("{field}len()")), Int { width: 8, ..Int::new(64, true) }))
    }
}

pub(super) fn symbol(is_user: bool, address: &str) -> Value {
    let (call, held) = if is_user { ("user_symbol", "usymbol") } else { ("kernel_symbol", "ksymbol") };
    Value::new(format!("{call}({address})"), Type::Symbol { is_user }, held)
}

/// The address of one CPU's copy of a variable. Both are code.
pub(super) fn per_cpu(name: &str, cpu: &str) -> String {
    format!("kernel_address({name}) + read<u64>(kernel_address(\"__per_cpu_offset\") + 8 * {cpu} as u64)")
}
