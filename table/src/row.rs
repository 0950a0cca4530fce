//! Turning one row into points or a plain range.

use rtud_image::{AddressRange, Kind, PlainRange, Point};

use super::cells::Row;
use super::columns::Column;
use super::export::SPARE;
use super::numbers::{self, Address};
use super::place::RowPlace;
use super::point::{MAX_NAME, PointOutline};
use super::problems::{Fix, Problem, Remedy};
use super::reader::Reader;
use super::rows::{DeclaredRange, MAX_POINTS, memory_of};
use super::summary::Fate;
use super::text::quoted;
use super::types::Type;
use super::{rules, words};

impl Reader<'_> {
    pub fn add(&mut self, row: &Row<'_>) -> Result<(), Problem> {
        if let Some(why) = self.reason_to_pass_over(row)? {
            self.rows.counts.add(why, 1);
            return Ok(());
        }
        if self.survey.polls.is_register(row) {
            return self.add_register(row);
        }
        let problem = self.survey.polls.problem(row, self.options);
        self.doubt(problem.clone());
        self.add_register(row).map_err(|_| problem)
    }

    fn add_register(&mut self, row: &Row<'_>) -> Result<(), Problem> {
        row.check_shape(self.sheet.separator.into())?;
        let name = row.text(Column::Name).or_else(|| row.text(Column::SecondName));
        if row.header.is_ours
            && row.cell(Column::Address).is_empty()
            && let Some(name) = &name
        {
            return self.add_points(row, name, self.stated_type(row, None)?, None);
        }
        let Some(address) = self.address(row)? else {
            self.titles.take(row.title(), row.line(), false);
            self.rows.counts.add(Fate::Title, 1);
            return Ok(());
        };
        let point_name = name.as_ref().filter(|name| row.header.is_ours || !words::is_reserved(name));
        let stated = match self.stated_type(row, Some(&address)) {
            // Whatever an unnamed row has for a type matters only for its width.
            Err(_) if point_name.is_none() => None,
            stated => stated?,
        };
        let kind = stated.map(|it| it.kind);
        let place = self.place(row, &address, stated.is_some_and(Type::takes_registers))?;
        if let Some(name) = point_name.filter(|_| kind != Some(None)) {
            return self.add_points(row, name, stated, Some((&place, &address)));
        }
        self.rows.counts.add(if name.is_some() || kind == Some(None) { Fate::Reserved } else { Fate::NoName }, 1);
        self.add_unnamed(row, &place, stated, address.bit.is_some())
    }

    fn reason_to_pass_over(&self, row: &Row<'_>) -> Result<Option<Fate>, Problem> {
        Ok(if self.options.skips(row.line()) {
            Some(Fate::Skipped)
        } else if row.is_remark() {
            let address = row.cell(Column::Address).trim_start_matches(['#', ' ']);
            if let Some(name) = row.stated(Column::Name).filter(|_| Address::is_numeral(address)) {
                let cause = "is left out, since its row begins with #; remove that, or add the line to `skip_lines`";
                self.doubt(row.problem_of(name, cause));
            }
            Some(Fate::Remark)
        } else if self.only.is_some()
            && row.has_several_cells()
            && row.read(Column::Slave, numbers::slave)?.is_some_and(|id| Some(id) != self.only)
        {
            Some(Fate::OtherSlave)
        } else {
            None
        })
    }

    fn add_unnamed(
        &mut self,
        row: &Row<'_>,
        place: &RowPlace,
        stated: Option<Type>,
        is_bit: bool,
    ) -> Result<(), Problem> {
        let stated =
            stated.or(self.options.default_type.filter(|_| !place.table.holds_bits() && !is_bit)).unwrap_or_default();
        let in_type = stated.count.map(|count| count.saturating_mul(stated.width().unwrap_or(1)));
        let count = place.span.or(in_type).or(self.length(row)?.map(|it| it.entries())).or(stated.width()).unwrap_or(1);
        self.add_range(row, place, count)
    }

    fn add_range(&mut self, row: &Row<'_>, place: &RowPlace, count: usize) -> Result<(), Problem> {
        let range = AddressRange::new(place.address, count);
        let range = range.ok_or_else(|| Problem::new(row.line(), "the row's entries do not fit at its address"))?;
        let persist = row.read(Column::Persist, words::truth)?.unwrap_or(self.slave.defaults.persist);
        // Vendors mark reserved registers as read-only, and their masters write blocks across them all the same.
        let (initial, access) = match row.header.is_ours {
            true => (
                row.read(Column::Initial, |text| text.parse().map_err(|_| "this is not from 0 to 65535".into()))?,
                rules::access(row)?,
            ),
            false => (None, None),
        };
        self.check_room(row)?;
        let range = DeclaredRange {
            plain: PlainRange { table: place.table, range, persist },
            initial: initial.unwrap_or(0),
            access,
            is_spare: row.header.is_ours && row.stated(Column::Description) == Some(SPARE),
        };
        range.check().map_err(|_| Problem::new(row.line(), "the range cannot have this `initial` or `access`"))?;
        self.rows.ranges.push((row.line(), range));
        Ok(())
    }

    fn check_room(&self, row: &Row<'_>) -> Result<(), Problem> {
        if self.rows.points.len() + self.rows.ranges.len() < self.slave.room.entries {
            return Ok(());
        }
        Err(Problem::fatal(row.line(), format_args!("a service has at most {MAX_POINTS} points and ranges")))
    }

    /// Adds the point of a row, or those of an array.
    fn add_points(
        &mut self,
        row: &Row<'_>,
        name: &str,
        mut stated: Option<Type>,
        at: Option<(&RowPlace, &Address)>,
    ) -> Result<(), Problem> {
        if name.len() > MAX_NAME && name.chars().nth(MAX_NAME).is_some() {
            return Err(row.problem(Column::Name, format_args!("a name has at most {MAX_NAME} characters")));
        }
        let (place, address) = at.unzip();
        let holds_bits = place.is_some_and(|place| place.table.holds_bits());
        // Many tables give each row a type, and a coil the smallest that they have.
        if holds_bits && place.is_some_and(|it| it.is_in_row) && stated.is_some_and(|it| it.is_one_register()) {
            stated = Some(Type::of(Kind::Bool));
        }
        let (mut bit, mut field_bits) = self.bits(row, address, stated)?;
        if stated.is_none() {
            let implied = if field_bits.is_some() {
                Some(Kind::U16)
            } else {
                (holds_bits || bit.is_some()).then_some(Kind::Bool)
            };
            stated = implied.map(Type::of).or(self.options.default_type);
            (bit, field_bits) = self.bits(row, address, stated)?;
        }
        let Some(stated @ Type { kind: Some(kind), .. }) = stated else {
            let cause = "the row has no type; if another column gives it, name that with `columns`";
            return Err(Problem::new(row.line(), cause).words(&["type"], ["u16", "i16", "u32", "f32"]));
        };
        if holds_bits && kind != Kind::Bool {
            let cause = "is a coil or a discrete input, so its type must be bool; check `table`, `numbering`, `types` and the title above it";
            return Err(row.problem_of(name, cause));
        }
        let mut point = self.slave.defaults.point(name, place.map(|place| (place.table, place.address)), kind);
        // Bit 0 is also where a whole register begins.
        let is_whole = holds_bits || (kind != Kind::Bool && field_bits.is_none());
        point.encoding.bit = bit.filter(|&bit| bit != 0 || !is_whole);
        point.encoding.field_bits = field_bits.unwrap_or(0);
        point.encoding.order = self.order(row, &point, stated.order.filter(|_| stated.bits.is_none()))?;
        point.persist = row.read(Column::Persist, words::truth)?.unwrap_or(self.slave.defaults.persist);
        if kind == Kind::String {
            point.encoding.length = self.string_length(row, name, place, stated)?;
        }
        let extent = place
            .filter(|_| kind != Kind::String)
            .map(|place| self.extent(row, name, place, kind, stated))
            .transpose()?;
        self.scale(row, &mut point)?;
        self.rules(row, &mut point)?;

        let (width, count) = (point.encoding.width(), extent.as_ref().map_or(1, |extent| extent.points));
        self.note_doubts(row, &point);
        if let Some((place, extent)) = place.zip(extent).filter(|(_, extent)| extent.entries > width) {
            self.add_range(row, place, extent.entries)?;
        }
        let mut named = 0;
        for (index, mut element) in std::iter::repeat_n(point, count).enumerate() {
            if count > 1 {
                element.name = format!("{name}[{index}]");
                element.address += (index * width) as u16;
            }
            named += usize::from(self.add_point(row, element)?);
        }
        if named < count {
            self.doubt(row.problem_of(name, "is left without a name, since it overlaps an earlier point"));
        }
        self.rows.counts.add(if named > 0 { Fate::Read } else { Fate::Overlap }, 1);
        Ok(())
    }

    /// False if the point overlaps an earlier one, and only its addresses were added.
    fn add_point(&mut self, row: &Row<'_>, mut point: Point) -> Result<bool, Problem> {
        (self.slave.complete)(&mut point);
        if let Err(why) = point.check() {
            return Err(
                Problem::new(row.line(), why).about(format!("point {}: ", quoted(&point.name)), quoted(&point.name))
            );
        }
        if let Some(earlier) = self.clashes.overlapped(&point, |index| self.point(index)) {
            if self.options.overlaps.is_none() {
                let cause = "check their types and lengths, or leave the later row without a name";
                return Err(self.clash(row, &point, "overlaps", earlier, cause).words(&["overlaps"], ["first"]));
            }
            let is_inside = self.point(earlier).range().overlap(point.range()) == Some(point.range());
            if is_inside {
                return Ok(false);
            }
            let place = RowPlace { table: point.table, address: point.address, span: None, is_in_row: false };
            return self.add_range(row, &place, point.encoding.width()).map(|()| false);
        }
        if let Some(earlier) = self.clashes.namesake(&point.name) {
            if self.options.duplicate_names.is_none() {
                let cause = "rename one, or give the later ones their address, as in Power@4";
                let remedy = Remedy::Harmless(Fix::word(&["duplicate_names"], "address"));
                return Err(self.clash(row, &point, "has the same name as", earlier, cause).with(remedy));
            }
            point.name = self.clashes.unique_name(&point);
        }
        self.check_room(row)?;
        self.rows.memory += memory_of(&point);
        if self.rows.memory > self.slave.room.memory {
            let advice = "use fewer, shorten their names, or set columns = { description = false }";
            return Err(Problem::fatal(row.line(), format_args!("the points take too much memory; {advice}")));
        }
        self.clashes.add(&point, self.slave.points.len() + self.rows.points.len());
        self.rows.points.push(point);
        self.rows.lines.push(row.line());
        Ok(true)
    }

    fn clash(&self, row: &Row<'_>, point: &Point, verb: &str, earlier: usize, cause: &str) -> Problem {
        let subject = format!(
            "point {} {verb} {} at {}; ",
            PointOutline::of(point),
            PointOutline::of(self.point(earlier)),
            self.place_of(earlier)
        );
        Problem::new(row.line(), cause).about(subject, quoted(&point.name))
    }
}
