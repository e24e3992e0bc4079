//! Polygons whose edges are straight on a plain map of longitude against latitude.

use std::ops::Range;

use super::grid::Point;

/// At least three corners. The last is joined to the first.
pub struct Polygon(pub Vec<Point>);

impl Polygon {
    /// The point on the surface above the corners' centre of mass. Distances are measured from it.
    pub fn centre(&self) -> Point {
        let [x, y, z] = self.0.iter().fold([0.0; 3], |[x, y, z], corner| {
            let (east, north) = (corner.longitude.to_radians(), corner.latitude.to_radians());
            [x + north.cos() * east.cos(), y + north.cos() * east.sin(), z + north.sin()]
        });
        let degrees = |radians: f64| radians / 1f64.to_radians();
        let from_axis = (x * x + y * y).sqrt();
        Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2(from_axis)) }
    }

    /// The longitudes and latitudes that it spans.
    pub fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let span = |coordinate: fn(&Point) -> f64| {
            let all = self.0.iter().map(coordinate);
            all.clone().fold(f64::MAX, f64::min)..all.fold(f64::MIN, f64::max)
        };
        (span(|corner| corner.longitude), span(|corner| corner.latitude))
    }

    /// A point is inside if the way due east from it crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let is_north = |corner: &Point| corner.latitude > point.latitude;
        let passes_east = |from: &Point, to: &Point| {
            let (run, rise) = (to.longitude - from.longitude, to.latitude - from.latitude);
            point.longitude < run * (point.latitude - from.latitude) / rise + from.longitude
        };
        let edges = self.0.iter().zip(self.0.last().into_iter().chain(&self.0));
        let crossed =
            edges.filter(|(from, to)| is_north(from) != is_north(to) && passes_east(from, to));
        crossed.count() % 2 == 1
    }
}
