//! The kinds of column, and the headings by which they are known.

use std::collections::BTreeMap;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Column {
    Address,
    /// The last address of a row.
    End,
    Name,
    /// It fills in where the name is empty.
    SecondName,
    Table,
    Function,
    Type,
    Bit,
    Length,
    Characters,
    Order,
    /// Yes reverses the registers.
    WordSwap,
    Scale,
    Gain,
    /// "Scale factor" multiplies in some vendors' tables and divides in others.
    #[value(name = "scale_factor")]
    ScaleOrGain,
    Exponent,
    Decimals,
    Offset,
    Formula,
    Unit,
    Access,
    ReadOnly,
    Min,
    Max,
    Initial,
    MaxAge,
    WhenStale,
    Fallback,
    Persist,
    Description,
    Slave,
    Alone,
    Controls,
    Value,
    Integrate,
    Follows,
    Plausible,
    Ask,
    Safe,
}

impl Column {
    /// Its squeezed headings. A later group counts only if no column has a heading of an earlier one.
    pub fn headings(self) -> &'static [&'static str] {
        match self {
            Self::Address => &[
                "wireaddress",
                "address addr adr adresse registeraddress regaddress regaddr startaddress modbusaddress hexaddress \
                 addresshex addressdec decaddress pointaddress",
                "register reg registernumber registerno modbusregister startregister",
                "modiconreference modicon reference",
            ],
            Self::End => &["addrend endaddr addressend endaddress lastaddress stopaddress endregister registerend"],
            Self::SecondName => &[],
            Self::WordSwap => &["mixedendian wordswap wordswapped swapwords swapword"],
            Self::Alone => &["alone"],
            Self::Controls => &["controls"],
            Self::Value => &["value"],
            Self::Integrate => &["integrate"],
            Self::Follows => &["follows"],
            Self::Plausible => &["plausible"],
            Self::Ask => &["ask"],
            Self::Safe => &["safe"],
            Self::Name => &[
                "name",
                "registername variablename parametername signalname pointname tagname",
                "variable parameter signal point tag label bezeichnung",
                "description",
            ],
            Self::Table => &["table registertype regtype objecttype"],
            Self::Function => &["function functioncode functioncodes fc fcode"],
            Self::Type => &["datatype valuetype datentyp", "type typ", "dataformat format"],
            Self::Bit => &["bit bitnumber"],
            Self::Length => &["len length size count quantity registers words registercount numberofregisters"],
            Self::Characters => &["characters"],
            Self::Order => &["order byteorder wordorder swap endian endianness"],
            Self::Scale => &["scale scaling factor faktor multiplier resolution"],
            Self::Gain => &["gain divisor divider"],
            Self::ScaleOrGain => &["scalefactor scalingfactor sf", "coefficient ratio", "accuracy precision"],
            Self::Exponent => &["exponent"],
            Self::Decimals => &["decimals decimalplaces"],
            Self::Offset => &["offset"],
            Self::Formula => &["formula transform"],
            Self::Unit => &["unit units einheit unitofmeasurement uom"],
            Self::Access => &["access rw readwrite accesstype writable writeable zugriff"],
            Self::ReadOnly => &["readonly"],
            Self::Min => &["min minimum"],
            Self::Max => &["max maximum"],
            Self::Initial => &["initial initialvalue"],
            Self::MaxAge => &["maxage"],
            Self::WhenStale => &["whenstale"],
            Self::Fallback => &["fallback"],
            Self::Persist => &["persist"],
            Self::Description => &["description desc beschreibung", "comment comments note notes remark remarks"],
            Self::Slave => &["slave slaveid deviceid"],
        }
    }

    /// What a cell that cannot be read may stand for.
    pub(crate) fn usual_cells(self) -> &'static [&'static str] {
        match self {
            Self::Table | Self::Function => &["holding", "input", "coil", "discrete"],
            Self::Order => &["ABCD", "CDAB", "BADC", "DCBA"],
            Self::Access => &["r", "rw"],
            Self::WordSwap | Self::ReadOnly | Self::Persist | Self::Alone | Self::Ask => &["no", "yes"],
            Self::Scale | Self::ScaleOrGain => &["1", "0.1"],
            Self::Exponent => &["0", "-1"],
            Self::Gain => &["1", "10"],
            Self::Formula => &["x", "x/10"],
            _ => &[""],
        }
    }

    /// Whether its heading counts only in a table that `rtud check` wrote. Vendors' tables have "value" for other things.
    pub fn is_ours_alone(self) -> bool {
        matches!(
            self,
            Self::Alone
                | Self::Controls
                | Self::Value
                | Self::Integrate
                | Self::Follows
                | Self::Plausible
                | Self::Ask
                | Self::Safe
        )
    }
}

/// How the user has named a column.
#[derive(Clone, PartialEq)]
pub enum Choice {
    Heading(String),
    /// From 0.
    Position(usize),
    /// The table has no such column, whatever its headings say.
    Off,
}

pub type Choices = BTreeMap<Column, Choice>;
