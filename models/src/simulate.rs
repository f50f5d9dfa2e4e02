//! What the simulated fleets have in common.

use rand::SeedableRng;

pub type Rng = rand_pcg::Pcg64Mcg;

/// The generator for one life, draw or ensemble member. Each `stream` of a seed is independent of
/// the others, so results do not depend on the order in which they are computed.
pub fn rng(seed: u64, stream: u64) -> Rng {
    // Scrambling the seed first keeps (seed, stream) and (seed + 1, stream - 1) apart.
    let base = rand::Rng::next_u64(&mut Rng::seed_from_u64(seed));
    Rng::seed_from_u64(base.wrapping_add(stream))
}

/// One value of a simulated row. A NaN number is NULL.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cell {
    Integer(i64),
    Number(f64),
    Flag(bool),
    Text(Option<&'static str>),
}

/// A simulated row, whose fields are the columns of `simulate(...)`. Declare one with [`simulated_row!`].
pub trait Row: Default {
    const NAMES: &'static [&'static str];
    fn cells(&self) -> impl IntoIterator<Item = Cell>;
}

impl From<i64> for Cell {
    fn from(value: i64) -> Self {
        Self::Integer(value)
    }
}

impl From<f64> for Cell {
    fn from(value: f64) -> Self {
        Self::Number(value)
    }
}

impl From<bool> for Cell {
    fn from(value: bool) -> Self {
        Self::Flag(value)
    }
}

impl From<Option<&'static str>> for Cell {
    fn from(value: Option<&'static str>) -> Self {
        Self::Text(value)
    }
}

/// Declares a struct of `i64`, `f64`, `bool` and `Option<&'static str>` fields as a [`Row`].
#[macro_export]
macro_rules! simulated_row {
    ($(#[$doc:meta])* pub struct $name:ident { $($(#[$field_doc:meta])* pub $field:ident: $type:ty,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq)]
        pub struct $name { $($(#[$field_doc])* pub $field: $type,)+ }

        impl $crate::simulate::Row for $name {
            const NAMES: &'static [&'static str] = &[$(stringify!($field)),+];
            fn cells(&self) -> impl IntoIterator<Item = $crate::simulate::Cell> {
                [$(self.$field.into()),+]
            }
        }
    };
}
