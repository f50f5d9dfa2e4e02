//! The remaining life of one unit: its survival, averaged over its possible paths.

use std::cell::RefCell;
use std::sync::OnceLock;

use super::paths::{Hazard, LANES, LATEST, Lanes, Paths, Spread};
use super::{Joint, Unit};
use crate::model::percentile;
use crate::numeric::find_root;
use crate::numeric::quadrature::{CHEBYSHEV, POINTS};
use crate::remaining::RemainingLife;
use crate::{Error, Result};

/// The most paths in a quadrature grid.
const MAX_PATHS: usize = 100_000;
/// How closely a panel's polynomial follows the survival. Its integral is far closer.
const TOLERANCE: f64 = 3e-6;
/// A survival that counts as 0.
const GONE: f64 = 1e-15;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    /// The mean survival over a Gauss-Hermite grid of paths. With `reweight`, a path counts by its
    /// chance of having lasted until now.
    Quadrature { nodes: usize, reweight: bool },
    /// The survival under the mean hazard, which by Jensen's inequality is never higher.
    Conservative,
}

/// How a model's forecasts are to be made.
pub struct Outlook {
    method: Method,
    /// In the model's unit of time.
    limit: f64,
    band_points: usize,
    band_paths: OnceLock<Paths>,
}

impl Outlook {
    /// The mean is that of the remaining life cut off at `limit`, by default twice the longest
    /// training life.
    pub fn new(model: &Joint, method: Method, limit: Option<f64>, band_points: usize) -> Result<Self> {
        let terms = model.path.len();
        if let Method::Quadrature { nodes, .. } = method
            && nodes.pow(terms as u32) > MAX_PATHS
        {
            return Err(Error::input(format!(
                "{nodes} nodes for each of the path's {terms} terms pass the limit of {MAX_PATHS} in all; ask for fewer"
            )));
        }
        let limit = limit.map_or(2.0, |limit| limit / model.max_time);
        if limit > LATEST {
            return Err(Error::input(format!(
                "option limit must be at most {LATEST:e} times the longest training life"
            )));
        }
        Ok(Self { method, limit, band_points, band_paths: OnceLock::new() })
    }

    /// The forecast at `age` for a unit whose features give the log hazard ratio `risk`. It can
    /// tell of times up to the limit or `horizon`, whichever is later.
    pub fn forecast<'a>(&'a self, unit: &Unit<'a>, age: f64, risk: f64, horizon: f64) -> Forecast<'a> {
        let unit_of_time = unit.model.max_time;
        let now = (age / unit_of_time).min(LATEST);
        let hazard = Hazard::new(unit.model, unit.posterior(), risk, now);
        let ends = [self.limit, self.limit.max(horizon / unit_of_time)].map(|time| hazard.position(time));
        let (hazard, paths, guide) = match self.method {
            Method::Conservative => (hazard.with(Spread::MeanHazard), Paths::grid(&[]), Vec::new()),
            Method::Quadrature { nodes, reweight } => {
                // A cheap likeness of the survival shows where the panels belong, and how many nodes count.
                let sketch = Paths::grid(&[nodes.min(LANES)]);
                let sketch = march(&hazard.with(Spread::OneAxis), &sketch, &ends, &[], TOLERANCE / 3.0);
                let paths = if reweight {
                    let mut paths = Paths::grid(&vec![nodes; hazard.terms()]);
                    let (past, mut spent) = (hazard.counted_from(0.0), paths.unspent());
                    past.accumulate(&paths, &mut spent, 0.0, past.position(now));
                    paths.reweight(&spent);
                    paths
                } else {
                    Paths::grid(&sufficient_nodes(&hazard, &sketch, nodes))
                };
                (hazard, paths, sketch)
            }
        };
        let panels = march(&hazard, &paths, &ends, &guide, TOLERANCE);
        let within = panels.partition_point(|panel| panel.end <= ends[0]);
        Forecast { outlook: self, unit_of_time, hazard, paths, panels, within, band: RefCell::default() }
    }
}

/// A span of position on which the survival is close to a polynomial.
struct Panel {
    piece: usize,
    start: f64,
    end: f64,
    survival: [f64; POINTS],
    /// Each path's cumulative hazard at `start`.
    spent: Vec<Lanes>,
}

impl Panel {
    fn at(&self, share: f64) -> f64 {
        self.start + share * (self.end - self.start)
    }

    fn last(&self) -> f64 {
        self.survival[POINTS - 1]
    }
}

/// Panels from position 0 until the last stop or until no survival is left, with an edge at each stop.
/// The panels of the `guide` are tried first.
fn march(hazard: &Hazard, paths: &Paths, stops: &[f64], guide: &[Panel], tolerance: f64) -> Vec<Panel> {
    let mut panels: Vec<Panel> = Vec::new();
    let (mut start, mut spent, mut alive) = (0.0, paths.unspent(), 1.0);
    let (mut width, mut is_retry) = (hazard.first_width(), false);
    for &stop in stops {
        while start < stop && alive > GONE {
            let (piece, knot) = hazard.piece_after(start);
            let narrowest = (1e-12 * start).max(1e-300);
            width = width.min(hazard.widest(start)).max(narrowest);
            let end = match guide.get(guide.partition_point(|panel| panel.end <= start)) {
                Some(panel) if panel.start == start && !is_retry => panel.end,
                Some(panel) => (start + width).min(panel.end),
                None => (start + width).min(knot).min(stop),
            };
            let mut after = spent.clone();
            let survival = paths.cross(&hazard.span(piece, start, end - start), &mut after);
            // Small chances of failing and of lasting are both wanted to several digits.
            let size = alive.min(100.0 * (1.0 - survival[POINTS - 1])).max(1e-4);
            let excess = CHEBYSHEV.roughness(&survival) / (tolerance * size);
            let factor = 0.8 * excess.powf(-1.0 / 12.0);
            if excess > 1.0 && end - start > 2.0 * narrowest {
                (width, is_retry) = ((end - start) * factor.max(0.2), true);
                continue;
            }
            width = (end - start) * factor.clamp(0.8, if is_retry { 1.0 } else { 3.0 });
            panels.push(Panel { piece, start, end, survival, spent: std::mem::replace(&mut spent, after) });
            (start, alive, is_retry) = (end, survival[POINTS - 1], false);
        }
    }
    panels
}

/// The size of the grid along each axis: `most`, or fewer where that changes survival by under 1e-9.
///
/// Where an axis moves the log hazard by c, a rule of n nodes errs by about 0.1 c^(2n). What counts is
/// the largest c while any survival is left.
fn sufficient_nodes(hazard: &Hazard, sketch: &[Panel], most: usize) -> Vec<usize> {
    let mut loads = vec![0.0_f64; hazard.terms()];
    for panel in sketch.iter().filter(|panel| panel.survival[0] > 1e-10) {
        let span = hazard.span(panel.piece, panel.start, panel.end - panel.start);
        let alive = panel.survival.iter().take_while(|&&survival| survival > 1e-10).count();
        for (largest, along) in loads.iter_mut().zip(&span.loads) {
            *largest = along.iter().take(alive + 1).fold(*largest, |largest, load| largest.max(load.abs()));
        }
    }
    let nodes = |&load: &f64| (1..most).find(|&nodes| load.powi(2 * nodes as i32) < 1e-9).unwrap_or(most);
    loads.iter().map(nodes).collect()
}

pub struct Forecast<'a> {
    outlook: &'a Outlook,
    unit_of_time: f64,
    hazard: Hazard<'a>,
    paths: Paths,
    panels: Vec<Panel>,
    /// How many panels lie within the limit.
    within: usize,
    /// The latest position of the band, and its paths' cumulative hazards there.
    band: RefCell<(f64, Vec<Lanes>)>,
}

impl Forecast<'_> {
    /// The chance of outliving the limit.
    pub fn tail(&self) -> f64 {
        match self.panels[..self.within].last().map_or(1.0, Panel::last) {
            tail if tail > GONE => tail.min(1.0),
            _ => 0.0,
        }
    }

    /// Each path's cumulative hazard at a position; `None` when no survival is left.
    fn spent(&self, position: f64) -> Option<Vec<Lanes>> {
        let reached = self.panels.partition_point(|panel| panel.start <= position);
        let (from, mut spent) = match self.panels[..reached].last() {
            Some(panel) if position > panel.end && panel.last() <= GONE => return None,
            Some(panel) => (panel.start, panel.spent.clone()),
            None => (0.0, self.paths.unspent()),
        };
        self.hazard.accumulate(&self.paths, &mut spent, from, position);
        Some(spent)
    }

    fn position(&self, time: f64) -> f64 {
        self.hazard.position(time / self.unit_of_time)
    }

    fn outcome(&self, position: f64) -> (f64, f64) {
        self.spent(position).map_or((0.0, 1.0), |spent| self.paths.outcome(&spent))
    }

    /// Finds a quantile on the panel's polynomial, then refines it on the paths themselves.
    fn quantile_in(&self, panel: &Panel, probability: f64) -> f64 {
        let excess = |(survived, failed): (f64, f64)| {
            if probability < 0.5 { failed - probability } else { (1.0 - probability) - survived }
        };
        let rough = |share: f64| CHEBYSHEV.interpolate(&panel.survival, share) - (1.0 - probability);
        let mut position = panel.at(find_root(rough, 0.0, 1.0));
        for _ in 0..3 {
            let inside = (panel.start..=panel.end).contains(&position);
            let Some(spent) = inside.then(|| self.spent(position)).flatten() else { break };
            let density = self.hazard.density(&self.paths, &spent, self.hazard.time(position));
            let miss = excess(self.paths.outcome(&spent));
            position -= miss / (density * self.hazard.age(position));
            // Newton's method squares the relative miss.
            if miss.abs() < 3e-5 * probability.min(1.0 - probability) && position.is_finite() {
                return position.clamp(panel.start, panel.end);
            }
        }
        let exact = |position: f64| excess(self.outcome(position));
        match find_root(exact, panel.start, panel.end) {
            root if root.is_nan() && exact(panel.start) > 0.0 => panel.start,
            root => root.min(panel.end),
        }
    }
}

impl RemainingLife for Forecast<'_> {
    fn survival(&self, time: f64) -> f64 {
        self.outcome(self.position(time)).0
    }

    fn failure_probability(&self, time: f64) -> f64 {
        self.outcome(self.position(time)).1
    }

    fn density(&self, time: f64) -> f64 {
        let density = |spent: Vec<Lanes>| self.hazard.density(&self.paths, &spent, time / self.unit_of_time);
        self.spent(self.position(time)).map_or(0.0, density) / self.unit_of_time
    }

    /// The mean of the remaining life cut off at the limit.
    fn mean(&self) -> f64 {
        let area = |panel: &Panel| {
            let values = CHEBYSHEV.points.iter().zip(panel.survival).zip(CHEBYSHEV.weights());
            let sum: f64 =
                values.map(|((&x, survival), weight)| weight * survival * self.hazard.age(panel.at(x))).sum();
            sum * (panel.end - panel.start)
        };
        let mean = self.hazard.time(0.0) + self.panels[..self.within].iter().map(area).sum::<f64>();
        mean.min(self.outlook.limit) * self.unit_of_time
    }

    /// NaN beyond the limit.
    fn quantile(&self, probability: f64) -> f64 {
        let panel =
            self.panels[..self.within].iter().find(|panel| panel.last() <= (1.0 - probability).max(GONE));
        panel.map_or(f64::NAN, |panel| {
            self.hazard.time(self.quantile_in(panel, probability)) * self.unit_of_time
        })
    }

    fn curve_end(&self, probability: f64) -> f64 {
        self.quantile(probability).min(self.outlook.limit * self.unit_of_time)
    }

    /// Quantiles of the survival across paths. It is quickest when asked for times in order.
    fn band(&self, time: f64, level: f64) -> Option<(f64, f64)> {
        let count = self.outlook.band_points;
        let paths = self.outlook.band_paths.get_or_init(|| Paths::halton(count, self.hazard.terms()));
        let (reached, spent) = &mut *self.band.borrow_mut();
        let position = self.position(time);
        if spent.is_empty() || position < *reached {
            (*reached, *spent) = (0.0, paths.unspent());
        }
        self.hazard.with(Spread::Whole).accumulate(paths, spent, *reached, position);
        *reached = position;
        let mut survival: Vec<f64> = spent.as_flattened()[..count].iter().map(|spent| -spent).collect();
        crate::numeric::simd::exp_in_place(&mut survival);
        survival.sort_unstable_by(f64::total_cmp);
        Some((percentile(&survival, 0.5 - level / 2.0), percentile(&survival, 0.5 + level / 2.0)))
    }
}
