//! Adds fleetlife's functions to a DataFusion session of your own.

use datafusion::error::Result;
use datafusion::prelude::{SessionConfig, SessionContext};
use fleetlife_udfs::Monitor;

#[tokio::main]
async fn main() -> Result<()> {
    let (mut config, monitor) = (SessionConfig::new(), Monitor::new());
    monitor.attach(&mut config);
    let context = SessionContext::new_with_config(config);
    fleetlife_udfs::register_all(&context)?;

    // Plain DataFusion SQL: features and options are structs.
    let fit = "CREATE TABLE summaries AS
               SELECT model_summary(weibull_fit(duration, failed, struct(load AS load), options(struct(2 AS shape))))
               FROM simulate('weibull', lives => 500)";
    context.sql(fit).await?;
    context.sql("SELECT * FROM expand(summaries)").await?.show().await?;

    // With the shorthand.
    let fit =
        "SELECT model_param(weibull_fit(duration, failed, features(load), shape => 2), 'load') AS effect
               FROM simulate('weibull', lives => 500)";
    fleetlife_udfs::sql(&context, fit).await?.show().await?;

    monitor.take_warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
