//! Calls of bpftrace's functions. Those on maps, strings, output and types have files of their own.

use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;

use aeonix_format::IntegerType;
use aeonix_format::btf::CType;

use super::casts::printable;
use super::context::{per_cpu, symbol};
use super::operators::{int_of, negation};
use super::value::{BLOCK, CAST, Value, block, quoted};
use super::{Translator, mismatch};
use crate::probes::Kind;
use crate::syntax::ast::{Expression, ExpressionKind, Operator};
use crate::types::{Int, Type};
use crate::{Problem, Result, Span, headers};

/// Each with the reason.
const UNSUPPORTED: [(&str, &str); 5] = [
    ("override", "Aeonix never changes what the kernel does"),
    ("write_user", "Aeonix never writes to a traced program's memory"),
    ("debugf", "it writes to a buffer that every tracer shares; use `printf`"),
    ("socket_cookie", "the kernel makes one only for some kinds of probe; use the socket's address as a key"),
    ("unwatch", "a watchpoint lasts as long as the trace"),
];

impl<'a> Translator<'a> {
    pub(super) fn call(&mut self, name: &str, arguments: &'a [Expression], span: Span) -> Result<Value> {
        let name = name.strip_prefix("__builtin_").unwrap_or(name);
        for family in [
            Self::reflect,
            Self::on_map,
            Self::aggregation,
            Self::output,
            Self::on_strings,
            Self::miscellaneous,
        ] {
            if let Some(value) = family(self, name, arguments, span)? {
                return Ok(value);
            }
        }
        if let Some(value) = arguments.is_empty().then(|| self.builtin(name, span)).transpose()?.flatten() {
            return Ok(value);
        }
        Err(match UNSUPPORTED.iter().find(|(known, _)| *known == name) {
            Some((_, why)) => Problem::unsupported(span, format!("{name}()"), why),
            None => Problem::new(
                span,
                format!("Unknown function: '{name}' with {} arguments of these kinds", arguments.len()),
            ),
        })
    }

    /// The word that an argument is, as `boot` in `nsecs(boot)`.
    fn word_of(&mut self, argument: &'a Expression) -> &'a str {
        self.unaliased(argument, |_, written| {
            if let ExpressionKind::Name(name) = &written.kind { name.as_str() } else { "" }
        })
    }

    fn miscellaneous(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let pointer = |bits| Type::Pointer(CType::Integer(IntegerType { bits, signed: false }));
        Ok(Some(match (name, arguments) {
            // An iterator goes on to its end, which then ends the trace.
            ("exit", []) if self.unit.point.kind == Kind::Iter => Value::statement("exit"),
            ("exit", [] | [_]) => {
                self.unit.may_have_left = true;
                let status = arguments.first().map(|status| self.integer(status)).transpose()?;
                Value::statement(format!(
                    "stop({})",
                    status.map(|status| status.cast("int").code).unwrap_or_default()
                ))
            }
            ("assert", [condition, message]) => {
                self.unit.may_have_left = true;
                let (failed, message) = (negation(self.condition(condition)?), self.loaded(message)?);
                let lines = [format!("emit_error(\"assert failed:\", {})", message.code), "stop(1)".into()];
                Value::statement(format!("guard {} {}", failed.within(BLOCK + 1), block(&lines)))
            }
            ("getopt", [name, rest @ ..]) if rest.len() <= 2 => self.option(name, rest)?,
            ("kptr" | "uptr", [pointer]) => self.raw(pointer)?,
            ("pid" | "tid", [mode]) => match self.word_of(mode) {
                "curr_ns" => return self.builtin(name, span),
                "init" => Value::new(
                    if name == "pid" { "task.raw.tgid" } else { "task.raw.pid" },
                    Type::Int(Int::new(32, false)),
                    "int",
                ),
                _ => return Err(Problem::new(mode.span, "this should be `curr_ns` or `init`")),
            },
            ("nsecs", [mode]) => {
                let (code, is_wall) = match self.word_of(mode) {
                    "monotonic" => ("time.now", false),
                    "boot" => ("time.boot", false),
                    "tai" | "sw_tai" => ("time.tai", true),
                    _ => {
                        return Err(Problem::new(
                            mode.span,
                            "this should be `monotonic`, `boot`, `tai` or `sw_tai`",
                        ));
                    }
                };
                Value::int(code, Int { is_wall, ..Int::below(63) })
            }
            ("ppid" | "pcomm" | "leader_tid" | "leader_comm", [task]) => {
                let task = self.raw(task)?;
                self.relative(name, task, span)?
            }
            ("comm", [id]) => {
                let (id, found) = (self.integer(id)?.cast("int").code, self.temporary());
                let lookup = format!("{}.thread({id})", self.link("walk"));
                Value::string(format!("guard reg {found} = {lookup} {{ {found}.comm }} fall {{ \"\" }}"), 64)
                    .at(BLOCK)
            }
            ("skboutput", [path, buffer, length, offset]) => {
                let (path, buffer) = (quoted(&self.literal_text(path)?), self.raw(buffer)?);
                if !matches!(buffer.ty, Type::Pointer(_)) {
                    return Err(mismatch(span, "a pointer to a struct sk_buff", &buffer.ty));
                }
                let (length, offset) =
                    (self.integer(length)?.cast("int").code, self.integer(offset)?.cast("int").code);
                let buffer = buffer.cast("*kernel.sk_buff").code;
                let capture = format!("{}.capture({path}, {buffer}, {length}, {offset})", self.link("pcap"));
                Value::number(0, Int::new(32, false)).after(&[capture])
            }
            ("kstack" | "ustack" | "dw_ustack", [_] | [_, _]) => self.stack(name, arguments)?,
            ("ksym" | "usym", [address]) => symbol(name == "usym", &self.integer(address)?.fit("u64").code),
            ("reg", [register]) => self.register(register)?,
            ("kaddr", [symbol]) => Value::new(
                format!("kernel_address({})", quoted(&self.literal_text(symbol)?)),
                Type::U64,
                "u64",
            ),
            ("percpu_kaddr", [symbol, cpu @ ..]) if cpu.len() <= 1 => {
                let cpu = cpu
                    .first()
                    .map(|cpu| self.integer(cpu))
                    .transpose()?
                    .map_or("cpu.id".into(), |cpu| cpu.within(CAST));
                Value::new(per_cpu(&quoted(&self.literal_text(symbol)?), &cpu), pointer(64), "u64").at(8)
            }
            ("uaddr", [symbol]) => {
                let text = self.literal_text(symbol)?;
                self.unit.is_particular = true;
                let binary = self
                    .unit
                    .point
                    .binary
                    .as_ref()
                    .ok_or(Problem::new(span, "uaddr can only be used in a probe on a program"))?;
                let size = self
                    .target
                    .symbol_size(binary, &String::from_utf8_lossy(&text))
                    .map_err(|it| Problem::new(span, it))?;
                Value::new(
                    format!("user_address({})", quoted(&text)),
                    pointer(if matches!(size, 1 | 2 | 4) { 8 * size as u8 } else { 64 }),
                    "u64",
                )
            }
            ("cgroupid", [path]) => {
                let path = String::from_utf8_lossy(&self.literal_text(path)?).into_owned();
                let found = std::fs::metadata(&path)
                    .map_err(|error| Problem::new(span, format!("cannot read {path}: {error}")))?;
                Value::number(found.ino().into(), Int::new(64, false))
            }
            ("cgroup_path", [id, filter @ ..]) if filter.len() <= 1 => {
                let filter = filter.first().map_or(Ok(b"*".to_vec()), |filter| self.literal_text(filter))?;
                printable(
                    "Cgroup",
                    &[("id", self.integer(id)?.fit("u64")), ("hierarchy", Value::text(&filter))],
                )
            }
            ("strerror", [number]) => printable("Error", &[("number", self.integer(number)?.cast("i32"))]),
            ("signal_name", [number]) => {
                printable("Signal", &[("number", self.integer(number)?.cast("i32"))])
            }
            ("syscall_name", [number]) => {
                printable("Syscall", &[("number", self.integer(number)?.cast("i32"))])
            }
            ("strftime", [pattern, time]) => {
                let (pattern, time) = (Value::text(&self.literal_text(pattern)?), self.integer(time)?);
                let since_boot = Value::truth(!int_of(&time).is_wall);
                printable(
                    "Time",
                    &[("pattern", pattern), ("nanoseconds", time.cast("int")), ("since_boot", since_boot)],
                )
            }
            ("signal" | "signal_thread", [signal]) => {
                let value = self.value(signal)?;
                let number = match value.as_text().map(String::from_utf8_lossy) {
                    Some(name) => {
                        headers::signal(name.to_uppercase().trim_start_matches("SIG")).map(Value::literal)
                    }
                    None => Some(self.as_integer(value, signal.span)?.cast("int")),
                };
                Value::statement(format!(
                    "send_signal({})",
                    number.ok_or(Problem::new(signal.span, "there is no such signal"))?.code
                ))
            }
            ("is_err", [pointer]) => {
                let word = self.integer(pointer)?.cast("u64").typed(Type::U64);
                self.arithmetic(Operator::GreaterOrEqual, word, Value::number(-4095, Int::new(64, false)))
            }
            ("bswap", [number]) => self.swap_bytes(number)?,
            ("memcmp", [left, right, count]) => self.compare_bytes([left, right], count)?,
            ("pton", [text]) => {
                let address = String::from_utf8_lossy(&self.literal_text(text)?).parse();
                let octets =
                    match address.map_err(|_| Problem::new(text.span, "this is no IPv4 or IPv6 address"))? {
                        IpAddr::V4(address) => address.octets().to_vec(),
                        IpAddr::V6(address) => address.octets().to_vec(),
                    };
                self.array(
                    octets.into_iter().map(|octet| Value::number(octet.into(), Int::new(8, false))).collect(),
                    span,
                )?
            }
            ("ntop", [address]) => self.inet(None, address)?,
            ("ntop", [family, address]) => self.inet(Some(family), address)?,
            ("macaddr", [address]) => {
                let (value, mut statements) = (self.raw(address)?, Vec::new());
                let value = self.keep(value, &mut statements);
                printable("Mac", &[("octets", self.bytes_of(&value, 0, 6, address.span)?.cast("int"))])
                    .after(&statements)
            }
            _ => return Ok(None),
        }))
    }

    /// Gives the standard module's name.
    fn link(&mut self, module: &'static str) -> &'static str {
        // The space puts it before the other declarations.
        self.pass.declarations.insert(format!(" {module}"), format!("link {module}"));
        module
    }

    fn swap_bytes(&mut self, number: &'a Expression) -> Result<Value> {
        let (value, span, mut statements) = (self.integer(number)?, number.span, Vec::new());
        let int = int_of(&value);
        let (value, size) = (self.keep(value, &mut statements), u64::from(int.bits / 8));
        let mut swapped = self.bytes_of(&value, size - 1, 1, span)?;
        for position in 1..size {
            let byte = self.bytes_of(&value, size - 1 - position, 1, span)?;
            let moved = self.arithmetic(Operator::ShiftLeft, byte, Value::literal((8 * position).into()));
            swapped = self.arithmetic(Operator::BitOr, moved, swapped);
        }
        self.cast(swapped.after(&statements), &Type::Int(Int::new(int.bits, false)), span)
    }

    /// The difference of the first two bytes that differ. They have a sign, as in bpftrace.
    fn compare_bytes(&mut self, sides: [&'a Expression; 2], count: &'a Expression) -> Result<Value> {
        let (span, count, mut statements, mut values) =
            (count.span, self.number(count)?, Vec::new(), Vec::new());
        for side in sides {
            let value = match self.raw(side)? {
                pointer @ Value { ty: Type::Pointer(_), .. } => self.as_integer(pointer, side.span)?,
                value => value,
            };
            let size = self.size(&value.ty, side.span)?;
            if !(0..=size.into()).contains(&count) {
                return Err(Problem::new(side.span, format!("this has {size} bytes, not {count}")));
            }
            values.push(self.keep(value, &mut statements));
        }
        self.spend(count as usize, span)?;
        let difference = self.temporary();
        statements.push(format!("state {difference} = 0"));
        for at in 0..count as u64 {
            let mut byte = |value| Ok(self.bytes_of(value, at, 1, span)?.cast("i8").code);
            let (left, right) = (byte(&values[0])?, byte(&values[1])?);
            statements.push(format!("guard {difference} == 0 {{ {difference} = ({left}) - ({right}) }}"));
        }
        Ok(Value::int(difference, Int::new(32, true)).after(&statements))
    }

    fn inet(&mut self, family: Option<&'a Expression>, address: &'a Expression) -> Result<Value> {
        let family = family.map(|family| self.integer(family)).transpose()?;
        let (value, span, mut statements) = (self.raw(address)?, address.span, Vec::new());
        let size = if matches!(value.ty, Type::Int(_)) { 4 } else { self.size(&value.ty, span)? };
        if !matches!(size, 4 | 16) {
            return Err(mismatch(span, "an integer, or an array of 4 or 16 bytes", &value.ty));
        }
        let value = if matches!(value.ty, Type::Int(_)) { value } else { self.keep(value, &mut statements) };
        let first = self.bytes_of(&value, 0, size.min(8), span)?;
        let second = if size == 16 { self.bytes_of(&value, 8, 8, span)? } else { Value::literal(0) };
        let family = family.unwrap_or(Value::literal(if size == 4 { 2 } else { 10 })).cast("int");
        Ok(printable(
            "Inet",
            &[("family", family), ("first", first.fit("u64")), ("second", second.fit("u64"))],
        )
        .after(&statements))
    }
}
