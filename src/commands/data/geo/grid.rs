//! Points on the Earth, and the grid of cells that turns them into sorted-set scores.
//!
//! Scores are stored and distances are printed, so the order of floating-point operations here
//! is part of the format: another order differs from Redis in the last digit.

use std::ops::Range;

/// The level of the cells that scores name: 26 bits for each coordinate.
pub const LEVEL_MAX: u32 = 26;
pub const EARTH_RADIUS_M: f64 = 6_372_797.560_856;

/// A coordinate that runs from minus to plus this many degrees.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// As far as the square Mercator map reaches.
const LATITUDE: Axis = Axis(85.051_128_78);
/// Standard geohash text covers the poles too.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// Which of `2^level` strips has the coordinate. The upper limit itself lies one past the last.
    fn strip(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn extent(self, strip: u32, level: u32) -> Range<f64> {
        let edge = |strips: f64| strips / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(f64::from(strip))..edge(f64::from(strip) + 1.0)
    }

    fn middle(self, strip: u32) -> f64 {
        let extent = self.extent(strip, LEVEL_MAX);
        ((extent.start + extent.end) / 2.0).clamp(-self.0, self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    /// The middle of the cell that a score names. Any score gives a point on the map.
    pub fn from_score(score: f64) -> Point {
        // Out of range, a score wraps as it does in Redis on x86.
        let bits =
            if score < 2f64.powi(64) { score.max(i64::MIN as f64) as i128 as u64 } else { 0 };
        Point {
            longitude: LONGITUDE.middle(even_bits(bits >> 1)),
            latitude: LATITUDE.middle(even_bits(bits)),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, LEVEL_MAX).scores().start
    }

    /// The standard geohash. 52 bits fill ten characters; the eleventh is always zero.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = FULL_LATITUDE.strip(self.latitude, LEVEL_MAX);
        let bits = Cell { row, ..Cell::around(self, LEVEL_MAX) }.bits();
        std::array::from_fn(|at| match at {
            0..10 => DIGITS[(bits >> (47 - 5 * at)) as usize % 32],
            _ => b'0',
        })
    }

    /// The north-south part of the way to `other`.
    pub fn meridian_distance_m(self, other: Point) -> f64 {
        EARTH_RADIUS_M * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// The great-circle distance, by the haversine formula.
    pub fn distance_m(self, other: Point) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meridian_distance_m(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding can take antipodes past one, where there is no arcsine.
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }
}

/// One of the `2^level` by `2^level` cells of the map.
#[derive(Clone, Copy, PartialEq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Cell {
        let column = LONGITUDE.strip(point.longitude, level);
        Cell { column, row: LATITUDE.strip(point.latitude, level), level }
    }

    /// The cell so many steps away, wrapping round at the map's edges.
    pub fn neighbour(self, east: i32, north: i32) -> Cell {
        let step = |strip: u32, by| match by {
            0 => strip,
            _ => strip.wrapping_add_signed(by) % (1 << self.level),
        };
        Cell { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.extent(self.column, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.extent(self.row, self.level)
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in this cell.
    pub fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (LEVEL_MAX - self.level))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }
}

/// Mask `n` keeps the low `2^n` bits of every `2^(n+1)`.
fn mask(n: u32) -> u64 {
    u64::MAX / ((1 << (1 << n)) + 1)
}

/// Moves bit `n` to bit `2n`.
fn spread(value: u32) -> u64 {
    (0..5).rev().fold(value.into(), |bits, n| (bits | bits << (1 << n)) & mask(n))
}

/// Moves bit `2n` to bit `n`.
fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & mask(0), |bits, n| (bits | bits >> (1 << n)) & mask(n + 1)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_comes_back_from_its_score_to_within_half_a_metre() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (longitude, latitude) = (random.f64() * 360.0 - 180.0, random.f64() * 170.0 - 85.0);
            let point = Point { longitude, latitude };
            let stored = Point::from_score(point.score());
            assert!(point.distance_m(stored) < 0.5, "{point:?}");
            assert_eq!(stored.score(), point.score());
        }
    }

    #[test]
    fn any_score_is_a_point_on_the_map() {
        for score in [f64::NEG_INFINITY, -1.0, 0.5, 2f64.powi(53), 1e19, 1e300, f64::INFINITY] {
            assert!(Point::from_score(score).is_on_the_map(), "{score}");
        }
    }
}
