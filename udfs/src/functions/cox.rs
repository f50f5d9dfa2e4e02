//! Comparing lives without assuming a distribution: Cox regression, concordance and the log-rank test.

use fleetlife_models::life::cox::{self, CoxModel, Options, Strata, Ties};
use fleetlife_models::life::{concordance, logrank};

use crate::adapter::{Call, Output, record, table};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, int, num, text};
use crate::fault::Result;

const SETUP: &str = "\
CREATE OR REPLACE VIEW bearings AS SELECT * FROM simulate('weibull', lives => 200);
CREATE OR REPLACE TABLE cox_model AS SELECT cox_fit(duration, failed, features(load)) AS model FROM bearings;";

pub fn section() -> Section {
    let strata = Param::new("strata", Kind::Label);
    let fit = Function::aggregate("cox_fit", fit)
        .about(
            "Fits Cox's proportional hazards. Each term is a feature's effect on the log hazard. \
             A row is at risk over `(entry, duration]`, so a life whose features change is several rows.",
        )
        .life_data()
        .features()
        .option(Opt::choice("ties", &["efron", "breslow"], "How failures at the same time are treated."))
        .option(Opt::number("l2", 0.0.., "A ridge: `l2 / 2` times the sum of squared coefficients.").default(0))
        .option(Opt::choice(
            "scale",
            &["standard", "none"],
            "Whether the ridge acts on features divided by their standard deviation, or as they are.",
        ))
        .option(Opt::flag("robust", false, "Gives robust standard errors without `cluster`: each row is its own."))
        .option(Opt::flag("baseline", true, "Keeps the hazard at each failure time, which `cox_survival` needs."))
        .entry_and_weight()
        .per_row(strata, "Each stratum has its own baseline hazard.")
        .per_row(Param::new("cluster", Kind::Label), "Gives robust standard errors, for rows that are alike within it.")
        .returns(Type::Model("cox"))
        .example("SELECT * FROM expand((SELECT model_summary(cox_fit(duration, failed, features(load))) FROM bearings));");
    let risk = Function::scalar("cox_risk", |call| Ok(call.model::<CoxModel>()?.risks(call.features()?)?.into()))
        .about("The hazard relative to a unit whose features are the training means.")
        .model()
        .features()
        .example("SELECT life, cox_risk(model, features(load)) AS risk FROM bearings, cox_model ORDER BY risk DESC LIMIT 5;");
    let survival = Function::scalar("cox_survival", survival)
        .about("The chance that a new unit with these features outlives `time`. It stays level after the fit's last failure.")
        .model()
        .arg("time", Kind::Limit)
        .features()
        .per_row(strata, "The unit's stratum, if the fit had strata.")
        .example("SELECT cox_survival(model, 800, features(load => 1)) FROM cox_model;");
    let test = Function::scalar("cox_ph_test", test)
        .about("Tests that each effect stays the same with age; a small `p_value` says that it does not. The last row, `GLOBAL`, tests all together.")
        .model()
        .returns(Type::table([text("term"), num("statistic"), num("p_value")]))
        .example("SELECT * FROM expand((SELECT cox_ph_test(model) FROM cox_model));");
    let concordance = Function::aggregate("concordance", concordance)
        .about("Harrell's C: of the pairs where one life is seen to outlast the other, the share where it had the lower `risk`. Equal risks count half.")
        .life_data()
        .arg("risk", Kind::Score)
        .entry_and_weight()
        .per_row(strata, "Only lives of the same stratum are compared.")
        .example("SELECT concordance(duration, failed, cox_risk(model, features(load))) FROM bearings, cox_model;");
    let logrank = Function::aggregate("logrank_test", logrank)
        .about("The log-rank test that all groups have the same survival. `statistic` is chi-squared.")
        .arg("group", Kind::Label)
        .life_data()
        .entry_and_weight()
        .per_row(strata, "Only lives of the same stratum are compared.")
        .returns(Type::record([num("statistic"), int("df"), num("p_value")]))
        .example("SELECT logrank_test(load > 0, duration, failed) FROM bearings;");
    Section {
        title: "Comparing lives",
        setup: SETUP,
        functions: vec![fit, risk, survival, test, concordance, logrank],
    }
}

/// An aggregate has skipped the rows with a NULL label.
fn present(codes: Vec<Option<u32>>) -> Vec<u32> {
    codes.into_iter().flatten().collect()
}

fn codes(call: &Call, name: &str) -> Result<Option<Vec<u32>>> {
    Ok(call.optional_labels(name)?.map(|labels| present(labels.codes)))
}

fn fit(call: &Call) -> Result<Output> {
    let strata = match call.optional_labels("strata")? {
        Some(labels) => Some(Strata { names: labels.names()?, codes: present(labels.codes) }),
        None => None,
    };
    let each_row = || call.option::<bool>("robust").then(|| (0..call.rows as u32).collect());
    let options = Options {
        ties: if call.option::<&str>("ties") == "efron" { Ties::Efron } else { Ties::Breslow },
        l2: call.option("l2"),
        standardises: call.option::<&str>("scale") == "standard",
        strata,
        clusters: codes(call, "cluster")?.or_else(each_row),
        omits_baseline: !call.option::<bool>("baseline"),
    };
    Ok(cox::fit(&call.life_data()?, call.features()?, &options, call.job)?.into())
}

fn survival(call: &Call) -> Result<Output> {
    let model = call.model::<CoxModel>()?;
    let strata = match call.optional_labels("strata")? {
        Some(labels) => Some((labels.names()?, labels.codes)),
        None => None,
    };
    Ok(model.survival(call.numbers("time"), call.features()?, strata)?.into())
}

fn test(call: &Call) -> Result<Output> {
    let tests = &call.model::<CoxModel>()?.tests;
    let (statistics, p_values): (Vec<f64>, Vec<f64>) = tests.iter().map(|t| (t.statistic, t.p_value)).unzip();
    Ok(table![tests.iter().map(|test| test.term.clone()).collect::<Vec<_>>(), statistics, p_values])
}

fn concordance(call: &Call) -> Result<Output> {
    let strata = codes(call, "strata")?;
    Ok(concordance::concordance(&call.life_data()?, call.numbers("risk"), strata.as_deref(), call.job)?
        .into())
}

fn logrank(call: &Call) -> Result<Output> {
    let (groups, strata) = (present(call.labels("group")?.codes), codes(call, "strata")?);
    let test = logrank::test(&call.life_data()?, &groups, strata.as_deref(), call.job)?;
    Ok(record![test.statistic, test.degrees, test.p_value])
}
