-- Gives fleet_report.sql the names of a real farm: four turbines in 2016, with the logbook as it was exported.
-- Data: EDP open data (CC BY-SA 4.0).
--
--   fleetlife report queries/fleet_report.sql --init queries/fleet_report_edp.sql --out report \
--     -t signals=edp/signals_10min.parquet -t raw_logbook=exports/htw-failures-2016.csv
--
-- This shows the workflow and claims no accuracy. The few failures are of different components, and
-- rows near alarms were removed from the signals.

CREATE VIEW logbook AS SELECT turbine_id AS turbine, timestamp AS time, 'failure' AS kind FROM raw_logbook;

-- The day of a failure is the last of its life, so its mean leaves out the hours after the failure.
CREATE TABLE daily AS
SELECT turbine, day, avg(oil_temp) AS oil_temp, avg(wind_speed) AS wind_speed
FROM (
  SELECT *, min(life_number) OVER (PARTITION BY turbine, day) AS first_life
  FROM lives(
    (SELECT turbine_id AS turbine, timestamp AS time, CAST(timestamp AS DATE) AS day,
            gear_oil_temp_avg AS oil_temp, amb_windspeed_avg AS wind_speed
     FROM signals WHERE timestamp < '2017-01-01T00:00:00Z'),
    logbook, unit => turbine, time => time, period => INTERVAL '10 minutes')
)
WHERE life_number = first_life
GROUP BY turbine, day;
