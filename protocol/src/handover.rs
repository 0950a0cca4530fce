//! The functions that a slave leaves to an application: which requests they take, and how long those are.

use rtud_image::{AddressRange, Table};

use crate::frame::{BROADCAST, word_at};
use crate::shape::{self, Length};
use crate::{Bytes, Exception, MAX_FRAME, Rejection, Rule};

/// The standard functions whose requests begin with an address.
pub const ADDRESSED_FUNCTIONS: [u8; 11] = [1, 2, 3, 4, 5, 6, 15, 16, 22, 23, 24];
/// The address, the function code and the CRC.
const AROUND_DATA: usize = 4;

/// One entry of a slave's `function` list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handover {
    pub code: u8,
    /// For one of the [`ADDRESSED_FUNCTIONS`], the only addresses that it is handed over for.
    pub range: Option<AddressRange>,
    /// The bytes of data in each request, where the standard does not give them or the device departs from it.
    pub length: Option<u8>,
    /// It changes nothing, so a read-only client may use it, and executing it twice does no harm.
    pub only_reads: bool,
}

impl Handover {
    /// The whole function, as the standard has it. One that the standard lacks may change anything.
    pub fn new(code: u8) -> Self {
        Self { code, range: None, length: None, only_reads: shape::only_reads(code) }
    }

    /// The length of the RTU request that `bytes` begin.
    fn shape(&self, bytes: &[u8]) -> Length {
        // An Enron register has four bytes, so a byte count need not agree with the quantity.
        let counted =
            |at: usize| bytes.get(at).map_or(Length::Unseen, |&count| Length::of(at + 3 + usize::from(count)));
        match (self.length, self.code) {
            (Some(length), _) => Length::of(AROUND_DATA + usize::from(length)),
            (None, 15 | 16) => counted(6),
            (None, 23) => counted(10),
            _ => shape::request(bytes),
        }
    }

    /// Whether `pdu` is as long as it should be.
    pub(crate) fn fits(&self, pdu: &[u8]) -> bool {
        match self.shape(Bytes::<MAX_FRAME>::default().push(BROADCAST).extend(pdu)) {
            Length::Open => !ADDRESSED_FUNCTIONS.contains(&self.code),
            // Diagnostics sub-function 0 carries any amount of data.
            _ if self.code == 8 && self.length.is_none() => true,
            shape => shape == Length::Known(pdu.len() - 1 + AROUND_DATA),
        }
    }
}

/// The first and last address of each range that a request of one of the [`ADDRESSED_FUNCTIONS`] names.
fn addresses(pdu: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let span = |at: usize, has_quantity: bool| {
        let (first, count) = (word_at(pdu, at)?, word_at(pdu, at + 2).filter(|_| has_quantity).unwrap_or(1).max(1));
        Some((usize::from(first), usize::from(first) + usize::from(count) - 1))
    };
    [span(1, !matches!(pdu[0], 5 | 6 | 22 | 24)), span(5, true).filter(|_| pdu[0] == 23)].into_iter().flatten()
}

/// What a standard write of coils or registers changes.
pub(crate) fn written(pdu: &[u8]) -> Option<(Table, AddressRange)> {
    let table = match pdu[0] {
        5 | 15 => Table::Coil,
        6 | 16 | 22 | 23 => Table::Holding,
        _ => return None,
    };
    let (first, last) = addresses(pdu).last()?;
    Some((table, AddressRange::between(first as u16, last.try_into().ok()?)?))
}

/// The entry that takes `pdu`, if any. Neither side could serve a request that lies only partly in an entry's range.
pub(crate) fn find<'a>(list: &'a [Handover], pdu: &[u8]) -> Result<Option<&'a Handover>, Rejection> {
    for handover in list.iter().filter(|handover| handover.code == pdu[0]) {
        let Some(range) = handover.range else { return Ok(Some(handover)) };
        let (low, high) = (usize::from(range.first()), usize::from(range.last()));
        // A request with a length of its own departs from the standard. Enron's archives have a record's number for a quantity.
        let named = || addresses(&pdu[..if handover.length.is_some() { pdu.len().min(3) } else { pdu.len() }]);
        if named().any(|(first, last)| first <= high && low <= last) {
            return match named().all(|(first, last)| low <= first && last <= high) {
                true => Ok(Some(handover)),
                false => Err(Rejection::exception(Exception::Address, Rule::PartlyHandedOver)),
            };
        }
    }
    Ok(None)
}

/// The length of the RTU request that `bytes` begin, if one of `lists` takes it. `places` has the list for each id.
pub(crate) fn request_shape(lists: &[Vec<Handover>], places: &[Option<u8>; 256], bytes: &[u8]) -> Option<Length> {
    let &[id, function, ..] = bytes else { return None };
    let lists =
        if id == BROADCAST { lists } else { std::slice::from_ref(&lists[usize::from(places[usize::from(id)]?)]) };
    let is_at = |range: AddressRange| word_at(bytes, 2).is_some_and(|first| range.covers(AddressRange::at(first)));
    let handover = lists.iter().flatten().find(|it| it.code == function && it.range.is_none_or(is_at))?;
    Some(handover.shape(bytes))
}

/// The data of the reply to a standard write or to diagnostics, which repeats all or a part of its request.
pub(crate) fn usual_reply(pdu: &[u8]) -> &[u8] {
    match pdu[0] {
        5 | 6 | 8 | 21 | 22 => &pdu[1..],
        15 | 16 => &pdu[1..pdu.len().min(5)],
        _ => &[],
    }
}
