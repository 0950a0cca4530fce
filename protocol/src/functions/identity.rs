//! Functions 17 and 43/14: what the slave says about itself (Application 6.13 and 6.21).

use rtud_image::SlaveState;

use super::{Exception, FunctionResult, Pdu, RequestContext, fields};
use crate::frame::MAX_PDU;

const READ_DEVICE_ID: u8 = 14;
/// The last object of the basic, regular and extended category.
const CATEGORY_ENDS: [u8; 3] = [2, 0x7F, 0xFF];
/// In the conformity level: single objects can be asked for.
const INDIVIDUAL_ACCESS: u8 = 0x80;

impl RequestContext<'_> {
    pub(super) fn report_id(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [] = fields(data)?;
        let (text, running) = (&self.options.text, if self.state == SlaveState::Failed { 0 } else { 0xFF });
        reply.extend(&[2 + text.len() as u8, self.options.id.get(), running]).extend(text);
        Ok(())
    }

    pub(super) fn read_identity(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let objects = &self.options.identity;
        let (code, wanted) = match *data {
            [READ_DEVICE_ID, code @ 1..=3, start] => {
                let last = CATEGORY_ENDS[usize::from(code - 1)];
                (code, if start <= last && objects.contains_key(&start) { start..=last } else { 0..=last })
            }
            [READ_DEVICE_ID, 4, id] if objects.contains_key(&id) => (4, id..=id),
            [READ_DEVICE_ID, 4, _] => return Err(Exception::Address.into()),
            [READ_DEVICE_ID, ..] | [] => return Err(Exception::Value.into()),
            _ => return Err(Exception::Function.into()),
        };
        let highest = objects.keys().next_back().copied().unwrap_or(0);
        let level = 1 + CATEGORY_ENDS.iter().filter(|&&end| end < highest).count() as u8;
        reply.extend(&[READ_DEVICE_ID, code, INDIVIDUAL_ACCESS | level]);
        let paging = reply.len();
        reply.extend(&[0; 3]);
        for (&id, text) in objects.range(wanted) {
            if reply.len() + 2 + text.len() > MAX_PDU {
                reply[paging..][..2].copy_from_slice(&[0xFF, id]);
                break;
            }
            reply.extend(&[id, text.len() as u8]).extend(text);
            reply[paging + 2] += 1;
        }
        Ok(())
    }
}
