//! The options and the result that every `rul_*` function shares.

use fleetlife_models::remaining::RemainingLife;
use rayon::prelude::*;

use super::call::Call;
use super::output::Output;
use crate::declare::{Class, Function, Kind, Opt, Param, Type, num};
use crate::fault::{Fault, Result};

/// A curve ends when the unit has failed with this probability.
const CURVE_END: f64 = 0.999;
/// The most curve points for the rows of one batch or window partition.
const MAX_POINTS: usize = 100_000_000;

impl Function {
    /// Declares the common options and result, followed by the function's `own` fields.
    /// With a `band`, the curve has `lower` and `upper` too.
    pub fn forecasts(self, own: impl IntoIterator<Item = (&'static str, Type)>, band: bool) -> Self {
        let points = ["time", "survival", "density", "lower", "upper"].map(num).into_iter().take(if band {
            5
        } else {
            3
        });
        let curve = ("curve", Type::OnRequest(Box::new(Type::table(points))));
        let fields =
            ["mean", "median", "lower", "upper", "p_fail"].map(num).into_iter().chain(own).chain([curve]);
        let function = self
            .option(Opt::level(0.9))
            .option(Opt::integer(
                "curve",
                2..=10_000,
                "Adds `curve`, with this many points from now until survival is 0.001.",
            ))
            .per_row(
                Param::new("horizon", Kind::Age).keeping_null(),
                "`p_fail` is the chance of failing within this time.",
            )
            .returns(Type::record(fields));
        match function.class {
            Class::Window => function.option(Opt::flag(
                "only_last",
                false,
                "Computes only a life's last row; the others are NULL.",
            )),
            _ => function,
        }
    }
}

struct Summary<const N: usize> {
    common: [f64; 5],
    own: [f64; N],
    curve: Vec<[f64; 5]>,
}

impl Call<'_> {
    /// Whether the query asks for this row's forecast.
    pub fn wants_forecast(&self, row: usize) -> bool {
        row + 1 == self.rows
            || self.layout.function.class != Class::Window
            || !self.option::<bool>("only_last")
    }

    /// Builds the result from each wanted row's distribution and own fields, on all cores.
    /// `None` makes a row NULL.
    pub fn forecasts<R: RemainingLife, const N: usize>(
        &self,
        forecast: impl Fn(usize) -> Option<(R, [f64; N])> + Sync,
    ) -> Result<Output> {
        let (level, horizon): (f64, _) = (self.option("level"), self.optional_numbers("horizon"));
        let points = self.option::<Option<usize>>("curve").unwrap_or(0);
        let first = if self.wants_forecast(0) { 0 } else { self.rows - 1 };
        if (self.rows - first) * points > MAX_POINTS {
            return Err(Fault::input(format!(
                "{} curves of {points} points pass the limit of {MAX_POINTS} points; ask for fewer",
                self.rows
            )));
        }
        let summarise = |row: usize| {
            self.job.check()?;
            Ok(forecast(row).map(|(life, own)| {
                let horizon = horizon.map_or(f64::NAN, |horizon| horizon[row]);
                let p_fail = if horizon.is_nan() { horizon } else { life.failure_probability(horizon) };
                let [median, lower, upper] =
                    [0.5, 0.5 - level / 2.0, 0.5 + level / 2.0].map(|p| life.quantile(p));
                Summary {
                    common: [life.mean(), median, lower, upper, p_fail],
                    own,
                    curve: curve(&life, points, level),
                }
            }))
        };
        let rows: Vec<Option<Summary<N>>> =
            (first..self.rows).into_par_iter().with_min_len(32).map(summarise).collect::<Result<_>>()?;
        let present = std::iter::repeat_n(false, first).chain(rows.iter().map(Option::is_some));
        Ok(Output::spread(present, self.fields(&rows.iter().flatten().collect::<Vec<_>>())?))
    }

    fn fields<const N: usize>(&self, rows: &[&Summary<N>]) -> Result<Output> {
        use datafusion::arrow::datatypes::DataType;
        let DataType::Struct(declared) = &self.layout.returns else {
            return Err(Fault::internal("not a forecast"));
        };
        let field = |(at, field): (usize, &datafusion::arrow::datatypes::FieldRef)| {
            let values = rows.iter().map(|row| if at < 5 { row.common[at] } else { row.own[at - 5] });
            match field.data_type() {
                DataType::List(item) => {
                    let width = if let DataType::Struct(parts) = item.data_type() { parts.len() } else { 0 };
                    let part = |at: usize| {
                        rows.iter()
                            .flat_map(|row| &row.curve)
                            .map(|point| point[at])
                            .collect::<Vec<_>>()
                            .into()
                    };
                    let lengths = rows.iter().map(|row| row.curve.len()).collect();
                    Output::Lists(lengths, Box::new(Output::Record((0..width).map(part).collect())))
                }
                DataType::Int64 => {
                    values.map(|x| (!x.is_nan()).then_some(x as i64)).collect::<Vec<_>>().into()
                }
                _ => values.collect::<Vec<_>>().into(),
            }
        };
        Ok(Output::Record(declared.iter().enumerate().map(field).collect()))
    }
}

fn curve(life: &impl RemainingLife, points: usize, level: f64) -> Vec<[f64; 5]> {
    let end = if points > 0 { life.curve_end(CURVE_END) } else { 0.0 };
    let point = |at: usize| {
        let time = end * at as f64 / (points - 1) as f64;
        let (lower, upper) = life.band(time, level).unwrap_or((f64::NAN, f64::NAN));
        [time, life.survival(time), life.density(time), lower, upper]
    };
    (0..points).map(point).collect()
}
