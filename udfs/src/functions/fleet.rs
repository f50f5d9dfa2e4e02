//! Preparing a fleet's data.

use fleetlife_models::fleet;

use crate::adapter::convert::MICROSECONDS_PER_DAY;
use crate::adapter::{Call, Output};
use crate::declare::{Function, Kind, Param, Section, Type};
use crate::fault::Result;

const SETUP: &str = "\
CREATE OR REPLACE TABLE readings (turbine TEXT, day DATE, temperature DOUBLE, failed BOOLEAN) AS VALUES
  ('T1', '2024-03-01', 61, false), ('T2', '2024-03-01', 62, false), ('T3', '2024-03-01', 75, true),
  ('T1', '2024-03-02', 60, false), ('T2', '2024-03-02', 63, false), ('T3', '2024-03-02', 59, false);";

pub fn section() -> Section {
    let functions = vec![
        Function::scalar("days_between", days_between)
            .about("The fractional days from one date or timestamp to another. One without a time zone counts as UTC.")
            .arg("start", Kind::Instant)
            .arg("end", Kind::Instant)
            .example("SELECT turbine, days_between(TIMESTAMP '2024-01-01 12:00:00', day) AS age FROM readings;"),
        Function::window("life_number", |call| Ok(fleet::life_number(call.failed()).into()))
            .about("Numbers a unit's lives: 1, then one more after each failure. A NULL flag is no failure.")
            .param(Param::new("failed", Kind::Flag).keeping_null())
            .ordered()
            .returns(Type::Integer)
            .example("SELECT turbine, day, life_number(failed) OVER (PARTITION BY turbine ORDER BY day) FROM readings;"),
        Function::window("rank_percentile", |call| Ok(fleet::rank_percentile(call.numbers("x")).into()))
            .about("From 0 to 100: the share of the partition's other non-NULL values below `x`, ties counting half. NULL when alone.")
            .arg("x", Kind::Score)
            .example("SELECT turbine, day, rank_percentile(temperature) OVER (PARTITION BY day) FROM readings;"),
        Function::window("fleet_rank_gap", |call| Ok(fleet::rank_gap(call.numbers("x")).into()))
            .about("From 0 to 0.5: how far the share of the partition's values above `x` is from one half. Equal values all get 0.5.")
            .arg("x", Kind::Score)
            .example("SELECT turbine, day, fleet_rank_gap(temperature) OVER (PARTITION BY day) FROM readings;"),
        Function::window("fleet_zscore", |call| Ok(fleet::zscore(call.numbers("x")).into()))
            .about("How many sample standard deviations `x` is above the partition's mean; 0 when all its values are equal.")
            .arg("x", Kind::Number)
            .example("SELECT turbine, day, fleet_zscore(temperature) OVER (PARTITION BY day) FROM readings;"),
    ];
    Section { title: "Preparing a fleet's data", setup: SETUP, functions }
}

fn days_between(call: &Call) -> Result<Output> {
    let pairs = call.numbers("start").iter().zip(call.numbers("end"));
    Ok(pairs.map(|(start, end)| (end - start) / MICROSECONDS_PER_DAY).collect::<Vec<_>>().into())
}
