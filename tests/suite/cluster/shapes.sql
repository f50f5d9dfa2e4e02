-- Each statement takes another way through the planner and the serialiser. h is Parquet, s is CSV.
SELECT count(*), min(name), max(x) FROM h WHERE time > 3;
SELECT site, count(DISTINCT life) AS n, median(x) AS m FROM h GROUP BY ROLLUP (site) ORDER BY site;
SELECT name, x FROM h ORDER BY x DESC LIMIT 7 OFFSET 3;
SELECT count(*) FROM (SELECT * FROM h LIMIT 1234);
SELECT life, max(x) AS m FROM h GROUP BY life ORDER BY m DESC LIMIT 3;
SELECT DISTINCT ON (site) site, name FROM h ORDER BY site, x;
SELECT life, array_agg(time ORDER BY time DESC) AS a, first_value(x ORDER BY time) AS f,
       last_value(gaps ORDER BY time) IGNORE NULLS AS l, sum(x) FILTER (WHERE x > 0) AS s
FROM h WHERE life < 9 GROUP BY life ORDER BY life;

-- What the serialiser would drop from a window.
SELECT life, time, sum(x) FILTER (WHERE x > 0) OVER w AS s, count(*) FILTER (WHERE gaps > 0) OVER w AS n,
       avg(x) FILTER (WHERE x < 0) OVER (w ROWS 3 PRECEDING) AS a,
       lag(gaps) IGNORE NULLS OVER w AS before, last_value(gaps) IGNORE NULLS OVER w AS latest
FROM h WHERE life < 9 WINDOW w AS (PARTITION BY life ORDER BY time) ORDER BY life, time;
SELECT life, time, lag(x) OVER up AS a, lag(x, 2, 0) OVER down AS b, lead(x) OVER down AS c,
       nth_value(x, 2) OVER down AS d, first_value(x) OVER down AS e, sum(x) OVER down AS f
FROM h WHERE life < 9
WINDOW up AS (PARTITION BY life ORDER BY time), down AS (PARTITION BY life ORDER BY time DESC) ORDER BY life, time;
SELECT DISTINCT site, model_param(weibull_fit(time, failed) FILTER (WHERE failed) OVER (PARTITION BY site), 'shape') AS shape
FROM h ORDER BY site;
SELECT sum(n * x), sum(r) FROM (
  SELECT x, n, sum(n) OVER (PARTITION BY life ORDER BY x) AS r FROM (SELECT *, row_number() OVER (ORDER BY x) AS n FROM h));
SELECT site, x FROM (SELECT site, x, row_number() OVER (PARTITION BY site ORDER BY x) AS n FROM h) WHERE n < 3 ORDER BY x;

-- Joins, with the small table on either side.
SELECT label, count(*) AS n FROM h JOIN s USING (site) GROUP BY label ORDER BY label;
SELECT label, count(x) AS n, count(*) AS rows FROM s LEFT JOIN h USING (site) GROUP BY label ORDER BY label;
SELECT label, count(*) AS n FROM h LEFT JOIN s USING (site) GROUP BY label ORDER BY label;
CREATE TABLE t AS FROM s;
SELECT label, count(*) AS n FROM t FULL JOIN h USING (site) GROUP BY label ORDER BY label;
SELECT label, count(*) AS n FROM t LEFT JOIN h ON h.x > t.site GROUP BY label ORDER BY label;
SELECT count(*), count(label), count(x) FROM t FULL JOIN h ON h.x > t.site;
SELECT count(*), sum(x * t.site) FROM h, t;
SELECT site FROM t WHERE EXISTS (SELECT 1 FROM h WHERE h.site = t.site) ORDER BY site;
SELECT site FROM t WHERE site NOT IN (SELECT site FROM h) ORDER BY site;
SELECT count(*) FROM h WHERE site NOT IN (SELECT gaps FROM t);
SELECT count(*) FROM h WHERE site NOT IN (SELECT gaps FROM t WHERE gaps < 4);
SELECT site FROM t WHERE site = 7 OR EXISTS (SELECT 1 FROM h WHERE h.site = t.site) ORDER BY site;
SELECT site, (SELECT count(*) FROM h WHERE h.site = t.site) AS n FROM t ORDER BY site;
SELECT count(*), sum(a.x * b.x) FROM h a JOIN h b ON a.name = b.name AND a.time = b.time + 1;
SELECT sum(again) FROM (
  SELECT sum(run * total) OVER (PARTITION BY life ORDER BY time) AS again
  FROM (SELECT life, time, sum(x) OVER (PARTITION BY life ORDER BY time) AS run FROM h) a
  JOIN (SELECT life, sum(x) AS total FROM h GROUP BY life) b USING (life));

-- Unions, session tables and sources that only the client has.
SELECT site FROM h UNION SELECT site FROM t UNION ALL SELECT 99 UNION ALL SELECT life FROM simulate('weibull', lives => 3) ORDER BY 1;
SELECT site, count(*) AS n FROM (SELECT site FROM h GROUP BY site UNION ALL SELECT site FROM t GROUP BY site) GROUP BY site ORDER BY site;
SELECT count(*), sum(site) FROM (SELECT h.site FROM h, t UNION ALL SELECT site FROM h UNION ALL SELECT value FROM range(5));
SELECT site FROM t EXCEPT SELECT site FROM h ORDER BY site;
SELECT count(*) FROM (SELECT * FROM t LIMIT 2) WHERE site > 0;
INSERT INTO t SELECT DISTINCT site, site AS gaps, 'new' FROM h;
SELECT * FROM t ORDER BY site, label;
SELECT x FROM h WHERE false;
SELECT sum(2) FROM range(3);
WITH RECURSIVE n AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM n WHERE i < 4) SELECT i, count(*) AS c FROM n JOIN h ON site = i GROUP BY i ORDER BY i;
SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1;
SELECT unnest(a) AS u FROM (SELECT array_agg(DISTINCT name) AS a FROM h WHERE life < 4) ORDER BY u;

-- Models: by group, joined, and as a subquery in each kind of function.
CREATE TABLE models AS SELECT site, lshm_fit(name, time, failed, features(x), l2_latent => 0.5) AS model FROM h GROUP BY site;
SELECT site, term, estimate FROM expand((SELECT site, model_summary(model) FROM models)) ORDER BY site, term;
SELECT site, sum(hazard) AS s FROM (
  SELECT site, lshm_hazard(model, features(x)) OVER (PARTITION BY name ORDER BY time) AS hazard FROM h JOIN models USING (site))
GROUP BY site ORDER BY site;
SELECT sum(hazard) FROM (
  SELECT lshm_hazard((SELECT model FROM models WHERE site = 1), features(x)) OVER (PARTITION BY life ORDER BY time) AS hazard FROM h);
SELECT avg(rul_weibull((SELECT weibull_fit(time, failed) FROM h WHERE failed), time).mean) FROM h;
SELECT sum(x - (SELECT avg(x) FROM h WHERE x > (SELECT max(x) - 3 FROM h))), (SELECT x FROM h WHERE false) AS none FROM h;
SELECT site, model_info(weibull_fit(time, false)).status AS status FROM h GROUP BY site ORDER BY site;
