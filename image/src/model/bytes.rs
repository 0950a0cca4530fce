//! Lists, texts and values as little-endian bytes, as the image stores them outside its cells.

use super::address::Table;
use super::value::Value;

pub(crate) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.extend_from_slice(bytes.as_ref());
    }

    pub fn list<T>(&mut self, items: &[T], mut each: impl FnMut(&mut Self, &T)) {
        self.put((items.len() as u32).to_le_bytes());
        for item in items {
            each(self, item);
        }
    }

    pub fn text(&mut self, text: &str) {
        self.put((text.len() as u32).to_le_bytes());
        self.put(text);
    }

    /// Points by name, with values that keep their precision.
    pub fn points(&mut self, points: &[(String, Value)]) {
        self.list(points, |out, (name, value)| {
            out.text(name);
            out.put([matches!(value, Value::Single(_)).into()]);
            out.value(Some(value));
        });
    }

    pub fn value(&mut self, value: Option<&Value>) {
        match value {
            None | Some(Value::List(_)) => self.put([0]),
            Some(Value::Bool(bit)) => self.put([1, u8::from(*bit)]),
            Some(Value::Int(number)) => self.put([&[2][..], &number.to_le_bytes()].concat()),
            Some(Value::Raw(bits)) => self.put([&[5][..], &bits.to_le_bytes()].concat()),
            Some(Value::Single(number)) => self.value(Some(&Value::Float((*number).into()))),
            Some(Value::Float(number)) => self.put([&[3][..], &number.to_le_bytes()].concat()),
            Some(Value::Text(text)) => {
                self.put([4]);
                self.text(text);
            }
        }
    }
}

pub(crate) struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    pub fn list<T>(&mut self, mut each: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..u32::from_le_bytes(self.take()?)).map(|_| each(self)).collect()
    }

    pub fn text(&mut self) -> Option<String> {
        let length = u32::from_le_bytes(self.take()?);
        String::from_utf8(self.0.split_off(..length as usize)?.to_vec()).ok()
    }

    pub fn flag(&mut self) -> Option<bool> {
        Some(self.take()? != [0])
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.take().map(u16::from_le_bytes)
    }

    pub fn table(&mut self) -> Option<Table> {
        Table::from_code(u32::from_le_bytes(self.take()?))
    }

    pub fn points(&mut self) -> Option<Vec<(String, Value)>> {
        self.list(|from| {
            let (name, is_single) = (from.text()?, from.flag()?);
            match from.value()?? {
                Value::Float(number) if is_single => Some((name, Value::Single(number as f32))),
                value => Some((name, value)),
            }
        })
    }

    pub fn value(&mut self) -> Option<Option<Value>> {
        Some(match self.take()? {
            [0] => None,
            [1] => Some(Value::Bool(self.take()? != [0])),
            [2] => Some(Value::Int(i128::from_le_bytes(self.take()?))),
            [3] => Some(Value::Float(f64::from_le_bytes(self.take()?))),
            [4] => Some(Value::Text(self.text()?)),
            [5] => Some(Value::Raw(i128::from_le_bytes(self.take()?))),
            _ => return None,
        })
    }
}
