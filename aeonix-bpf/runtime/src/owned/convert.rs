//! From Rust's own types to values.

use super::Value;

macro_rules! convert {
    ($variant:ident: $($source:ty),+) => {
        $(impl From<$source> for Value {
            fn from(content: $source) -> Value {
                Value::$variant(content.into())
            }
        })+
    };
}

convert!(Bool: bool);
convert!(Int: i8, i16, i32, i64, u8, u16, u32);
convert!(Unsigned: u64);
convert!(Float: f32, f64);
convert!(String: &str, String);
convert!(Bytes: &[u8]);

macro_rules! convert_tuple {
    ($($part:ident: $source:ident),*) => {
        impl<$($source: Into<Value>),*> From<($($source,)*)> for Value {
            fn from(($($part,)*): ($($source,)*)) -> Value {
                Value::Tuple(vec![$($part.into()),*])
            }
        }
    };
}

convert_tuple!();
convert_tuple!(first: A, second: B);
convert_tuple!(first: A, second: B, third: C);
convert_tuple!(first: A, second: B, third: C, fourth: D);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(payload: Option<T>) -> Value {
        Value::Option(payload.map(|payload| Box::new(payload.into())))
    }
}

impl<T: Into<Value>, E: Into<Value>> From<Result<T, E>> for Value {
    fn from(result: Result<T, E>) -> Value {
        Value::Result(result.map(|value| Box::new(value.into())).map_err(|error| Box::new(error.into())))
    }
}
