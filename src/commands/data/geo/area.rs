//! The areas that a search covers, and the walk over the cells they touch.

use std::f64::consts::PI;
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;

use super::grid::{Cell, EARTH_RADIUS_M, LEVEL_MAX, Point};
use super::polygon::Polygon;
use crate::types::{Element, ZSetRef};

/// Half the width of the Mercator map: the width of a cell of level 1.
const HALF_MAP_M: f64 = 20_037_726.37;

/// Steps east and north from the middle cell, in the order in which unsorted results appear.
const BLOCK: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

pub enum Outline {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(Polygon),
}

/// An outline, with the unit of its lengths and of the distances reported.
pub struct Shape {
    pub outline: Outline,
    pub unit_m: f64,
}

pub struct Area<'shape> {
    pub centre: Point,
    pub shape: &'shape Shape,
}

/// A member inside an area.
pub struct Hit<'a> {
    pub member: Element<'a>,
    pub score: f64,
    pub distance_m: f64,
}

impl Area<'_> {
    /// The members inside the area, cell by cell.
    pub fn search<'a>(&self, zset: ZSetRef<'a>) -> impl Iterator<Item = Hit<'a>> {
        let members = move |cell: Cell| {
            let scores = cell.scores();
            zset.range(zset.ranks_by_score(Included(scores.start), Excluded(scores.end)))
        };
        self.cells().into_iter().flat_map(members).filter_map(|(member, score)| {
            let distance_m = self.distance_m_if_inside(Point::from_score(score))?;
            Some(Hit { member, score, distance_m })
        })
    }

    fn distance_m_if_inside(&self, point: Point) -> Option<f64> {
        let (centre, unit_m) = (self.centre, self.shape.unit_m);
        match self.shape.outline {
            Outline::Circle { radius } => {
                Some(centre.distance_m(point)).filter(|&distance_m| distance_m <= radius * unit_m)
            }
            Outline::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..centre };
                let is_inside = point.meridian_distance_m(centre) <= height * unit_m / 2.0
                    && point.distance_m(abreast) <= width * unit_m / 2.0;
                is_inside.then(|| centre.distance_m(point))
            }
            Outline::Polygon(ref polygon) => {
                polygon.contains(point).then(|| centre.distance_m(point))
            }
        }
    }

    /// The cell around the centre and those of its eight neighbours that the area reaches into.
    fn cells(&self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.bounds();
        let falls_short = |middle: Cell| {
            middle.neighbour(0, 1).latitudes().end < latitudes.end
                || middle.neighbour(0, -1).latitudes().start > latitudes.start
                || middle.neighbour(1, 0).longitudes().end < longitudes.end
                || middle.neighbour(-1, 0).longitudes().start > longitudes.start
        };
        let (mut level, mut anchor, mut widenings) = (self.likely_level(), self.centre, 1);
        if let Outline::Polygon(_) = self.shape.outline {
            // Its centre can be far to one side of it, or even off the map.
            let (longitude, latitude) =
                (anchor.longitude.min(179.999), anchor.latitude.clamp(-85.0, 85.0));
            (anchor, widenings) = (Point { longitude, latitude }, LEVEL_MAX);
        }
        while widenings > 0 && level > 1 && falls_short(Cell::around(anchor, level)) {
            (level, widenings) = (level - 1, widenings - 1);
        }
        let middle = Cell::around(anchor, level);
        let stops_before = |step: i32, cell: Range<f64>, area: &Range<f64>| {
            level > 1
                && ((step < 0 && cell.start < area.start) || (step > 0 && cell.end > area.end))
        };
        let reached = BLOCK.into_iter().filter(|&(east, north)| {
            !stops_before(east, middle.longitudes(), &longitudes)
                && !stops_before(north, middle.latitudes(), &latitudes)
        });
        let mut cells: Vec<_> =
            reached.map(|(east, north)| middle.neighbour(east, north)).collect();
        // On a map of two by two cells, opposite neighbours are the same.
        cells.dedup();
        cells
    }

    /// The finest level at which three by three cells usually cover the area.
    fn likely_level(&self) -> u32 {
        let reach = match self.shape.outline {
            Outline::Circle { radius } => radius,
            Outline::Box { width, height } => (width * width + height * height).sqrt() / 2.0,
            Outline::Polygon(ref polygon) => {
                let (Range { start: west, end: east }, latitudes) = polygon.bounds();
                let corners = [latitudes.start, latitudes.end].into_iter().flat_map(|latitude| {
                    [west, east].map(|longitude| Point { longitude, latitude })
                });
                corners.map(|corner| self.centre.distance_m(corner)).fold(0.0, f64::max)
            }
        };
        let reach_m = reach * self.shape.unit_m;
        let fits = |&level: &u32| reach_m * f64::from(1 << level) < HALF_MAP_M;
        let doublings = (0..LEVEL_MAX + 3).take_while(fits).count() as u32;
        // Cells narrow towards the poles.
        let polar =
            [66.0, 80.0].iter().filter(|&&limit| self.centre.latitude.abs() > limit).count();
        doublings.saturating_sub(1 + polar as u32).clamp(1, LEVEL_MAX)
    }

    /// The longitudes and latitudes that the area spans, measured along its poleward side.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let (east, north) = match self.shape.outline {
            Outline::Circle { radius } => (radius, radius),
            Outline::Box { width, height } => (width / 2.0, height / 2.0),
            Outline::Polygon(ref polygon) => return polygon.bounds(),
        };
        let radians = |length: f64| length * self.shape.unit_m / EARTH_RADIUS_M;
        let Point { longitude, latitude } = self.centre;
        let north = radians(north) / (PI / 180.0);
        let east = radians(east) / (latitude.abs() + north).to_radians().cos() / (PI / 180.0);
        (longitude - east..longitude + east, latitude - north..latitude + north)
    }
}
