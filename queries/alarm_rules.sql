-- Which alarms announce a stop, in the log of two wind turbines that comes with Kevin Leahy's wtphm.
--
--   fleetlife -d alarms -f queries/alarm_rules.sql

CREATE VIEW categories AS SELECT CAST(code AS TEXT) AS code, min(stop_cat) AS category FROM event_data GROUP BY code;

CREATE TABLE rules AS
SELECT * FROM expand((
  SELECT event_rules(turbine_num, time_on, code, within => INTERVAL '10 minutes') FROM event_data
));

-- Alarms come in showers, so larger rules mostly repeat those with one code on each side.
SELECT first.code AS alarm, first.category, next.code AS announces, next.category AS announced_category,
       count, confidence, lift
FROM rules JOIN categories first ON first.code = antecedent[1] JOIN categories next ON next.code = consequent[1]
WHERE cardinality(antecedent) = 1 AND cardinality(consequent) = 1
ORDER BY lift DESC, alarm, announces;
