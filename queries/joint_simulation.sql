-- Tables 1 and 3 of Zhou, Son, Zhou, Mao and Salman: forecasts for one test unit, from models that are
-- fitted to many simulated fleets. The manual's figures are for 100 fleets.
--
--   fleetlife -f queries/joint_simulation.sql --param fleets=100

-- Each fleet has its own copy of the test unit, with fresh noise, and it is forecast at four ages.
CREATE TABLE test_unit AS
SELECT life - 1 AS fleet, age, time, signal, w, true_mean, true_p12, true_p24
FROM simulate('joint_survivors', lives => $fleets, paper_unit => true, seed => 1), range(0, 37, 12) AS a(age)
WHERE time <= age;

-- The paper's means come from one 10-point Gauss-Legendre rule between now and month 200.
CREATE TABLE rule AS
SELECT 0.5 + side * node / 2 AS share, weight / 2 AS weight
FROM (VALUES (0.148874338981631, 0.295524224714753), (0.433395394129247, 0.269266719309996),
             (0.679409568299024, 0.219086362515982), (0.865063366688985, 0.149451349150581),
             (0.973906528517172, 0.066671344308688)) AS r(node, weight),
     (VALUES (-1), (1)) AS s(side);

-- The test unit's true hazard, written as a model whose path has no variance.
CREATE TABLE truth AS
SELECT '{"kind":"joint","format":1,"status":"ok","counts":{"rows":0,"skipped_rows":0,"lives":0},"warnings":[],'
  || '"report":{"terms":[]},"parameters":{"powers":[1.2,1.7],"max_time":1,"signal_offset":0,"signal_scale":1,'
  || '"path":[3,0.015,0.012],"path_cov":[[0,0,0],[0,0,0],[0,0,0]],"noise_variance":0.01,"features":[{"name":"w"}],'
  || '"effects":[0.2],"initial":0.15,"increase":0.5,"shape":1.05,"knots":[],"log_levels":[' || ln(0.00105) || ']}}' AS model;

SELECT age, max(true_mean) AS true_mean, sum((200 - age) * weight * (1 - f.p_fail)) AS ten_point_mean,
       max(true_p12) AS true_p12, max(true_p24) AS true_p24
FROM (SELECT *, rul_joint(model, time, signal, features(w), limit => 200, horizon => (200 - age) * share)
                  OVER (PARTITION BY age, share ORDER BY time) AS f
      FROM test_unit, rule, truth WHERE fleet = 0 AND time = age)
GROUP BY age ORDER BY age;

-- The fit assumes a quadratic path, which the true one is not. The small fleets are each fleet's first lives.
CREATE TABLE models AS
SELECT (life - 1) / 1000 AS fleet, lives, joint_fit(life, time, failed, signal, features(w)) AS model
FROM simulate('joint', lives => 1000 * $fleets), (VALUES (1000), (50), (20)) AS s(lives)
WHERE (life - 1) % 1000 < lives
GROUP BY 1, 2;

SELECT lives, count(model_param(model, 'increase')) AS fits, avg(model_param(model, 'baseline.shape')) AS shape,
       avg(model_param(model, 'w')) AS w, avg(model_param(model, 'initial')) AS initial,
       avg(model_param(model, 'increase')) AS increase
FROM models GROUP BY lives ORDER BY lives DESC;

CREATE TABLE forecasts AS
SELECT * FROM (
  SELECT lives, method, fleet, age, time, horizon, weight,
         rul_joint(model, time, signal, features(w), method => method, nodes => 5, horizon => horizon, only_last => true)
           OVER (PARTITION BY lives, method, fleet, age, horizon ORDER BY time) AS f
  FROM (SELECT *, coalesce(months, (200 - age) * share) AS horizon
        FROM test_unit JOIN models USING (fleet), (VALUES ('quadrature'), ('conservative')) AS m(method),
             (SELECT share, weight, NULL AS months FROM rule UNION ALL VALUES (NULL, NULL, 12), (NULL, NULL, 24))))
WHERE time = age;

SELECT lives, method, age, avg(f.mean) FILTER (WHERE horizon = 12) AS mean, stddev(f.mean) FILTER (WHERE horizon = 12) AS sd,
       10 * avg((200 - age) * weight * (1 - f.p_fail)) AS ten_point_mean,
       avg(f.p_fail) FILTER (WHERE horizon = 12) AS p12, avg(f.p_fail) FILTER (WHERE horizon = 24) AS p24
FROM forecasts WHERE lives = 1000 OR method = 'quadrature'
GROUP BY lives, method, age ORDER BY lives DESC, method DESC, age;
