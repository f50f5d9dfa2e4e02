-- Service life, in years, of the 9,740 wind turbines in the Danish Energy Agency's register, by size and maker.
-- A life ends when the turbine is decommissioned, which is often a choice and not a failure: over a third
-- went in the scrapping scheme of 2002.
--
--   fleetlife -d danish-register -f queries/turbine_service_life.sql

-- The register holds next to no exits before 1998, so an older turbine enters at the age that it had then.
CREATE TABLE service AS
SELECT days_between(connected, coalesce(decommissioned, DATE '2022-01-31')) / 365.25 AS years,
       decommissioned IS NOT NULL AS retired,
       greatest(days_between(connected, DATE '1998-01-01') / 365.25, 0) AS entry,
       CASE WHEN capacity_kw <= 25 THEN '0 to 25 kW' WHEN capacity_kw < 200 THEN '26 to 199 kW'
            WHEN capacity_kw < 600 THEN '200 to 599 kW' ELSE '600 kW and up' END AS size,
       CASE WHEN manufacturer LIKE '%Vestas%' THEN 'Vestas'
            WHEN manufacturer ILIKE 'Bonus%' OR manufacturer ILIKE 'Siemens%' THEN 'Bonus, Siemens'
            WHEN manufacturer IN ('NEG Micon', 'Micon', 'Nordtank') THEN 'NEG Micon' ELSE 'other' END AS maker,
       capacity_kw
FROM turbines
WHERE decommissioned IS NULL OR decommissioned >= DATE '1998-01-01' AND decommissioned > connected;

-- Survival to 20 years, with no model.
SELECT size, survival AS reaches_20_years, lower, upper
FROM expand((SELECT size, kaplan_meier(years, retired, entry => entry) FROM service GROUP BY size))
WHERE time <= 20
QUALIFY row_number() OVER (PARTITION BY size ORDER BY time DESC) = 1
ORDER BY size;

-- The B10 and median life. A median past the oldest turbine of its size is an extrapolation.
SELECT size, turbines, oldest, life_distribution(model) AS distribution,
       b_life(model, 0.1).estimate AS b10, b_life(model, 0.5).estimate AS median
FROM (SELECT size, count(*) AS turbines, max(years) AS oldest, life_fit(years, retired, entry => entry) AS model
      FROM service GROUP BY size)
ORDER BY size;

-- Do makers differ among turbines of the same size?
SELECT * FROM expand((SELECT logrank_test(maker, years, retired, entry => entry, strata => size) FROM service));

CREATE TABLE hazards AS
SELECT cox_fit(years, retired, features(maker, doubling => log2(capacity_kw)), entry => entry, strata => size) AS model
FROM service;

-- Hazard ratios against Bonus and Siemens, and for twice the capacity within a size class.
SELECT term, exp(estimate) AS hazard_ratio, exp(lower) AS lower, exp(upper) AS upper
FROM expand((SELECT model_summary(model) FROM hazards));

-- Where this p-value is small, the ratio above is an average over ages.
SELECT * FROM expand((SELECT cox_ph_test(model) FROM hazards));
