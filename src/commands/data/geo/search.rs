//! GEOSEARCH, GEORADIUS and their variants.

use super::area::{Area, Hit, Outline, Shape};
use super::grid::Point;
use super::polygon::Polygon;
use super::{parse_point, parse_unit, position, reply_with_distance, reply_with_point};
use crate::base::number::format_f64;
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::commands::data::zset::store;
use crate::engine::table::Access;
use crate::types::{ZSet, ZSetRef};

/// As in a rewritten log.
const MEMBERS_PER_LOGGED_COMMAND: usize = 64;

/// How a command gives its area.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// `key longitude latitude radius unit`
    AroundPoint,
    /// `key member radius unit`
    AroundMember,
    /// In its options.
    Search,
}

impl Form {
    fn options_at(self, may_store: bool) -> usize {
        match self {
            Form::AroundPoint => 6,
            Form::AroundMember => 5,
            Form::Search => 2 + usize::from(may_store),
        }
    }
}

/// Reports the key of the last STORE or STOREDIST option, which is the one that counts.
pub fn radius_store_keys(args: Args, form: Form, found: &mut dyn FnMut(usize, Access)) {
    let (mut at, mut last) = (form.options_at(true), None);
    while at + 1 < args.len() {
        let stores = is(args[at], "STORE") || is(args[at], "STOREDIST");
        last = if stores { Some(at + 1) } else { last };
        at += 1 + usize::from(stores);
    }
    last.into_iter().for_each(|at| found(at, Write));
}

#[derive(Clone, Copy)]
enum Centre {
    Point(Point),
    /// `None` when the key does not exist, which is not an error.
    Member(Option<Point>),
    OfPolygon(Point),
}

impl Centre {
    fn point(self) -> Option<Point> {
        match self {
            Centre::Point(point) | Centre::OfPolygon(point) => Some(point),
            Centre::Member(point) => point,
        }
    }

    fn of_member(zset: Option<ZSetRef>, member: &[u8]) -> Result<Centre, Error> {
        match position(zset, member) {
            None if zset.is_some() => Err(Error::new("could not decode requested zset member")),
            point => Ok(Centre::Member(point)),
        }
    }
}

fn parse_length(arg: &[u8], name: &str) -> Result<f64, Error> {
    args::float(arg).map_err(|_| Error::new(format!("need numeric {name}")))
}

fn parse_circle(radius: &[u8], unit: &[u8]) -> Result<Shape, Error> {
    let radius = parse_length(radius, "radius")?;
    if radius < 0.0 {
        return Err(Error::new("radius cannot be negative"));
    }
    Ok(Shape { outline: Outline::Circle { radius }, unit_m: parse_unit(unit)? })
}

fn parse_box([width, height, unit]: [&[u8]; 3]) -> Result<Shape, Error> {
    let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("height or width cannot be negative"));
    }
    Ok(Shape { outline: Outline::Box { width, height }, unit_m: parse_unit(unit)? })
}

fn parse_polygon(count: &[u8], options: &mut Options) -> Result<Polygon, Error> {
    let count = args::int_in_or(count, i64::MIN..=i64::MAX, "invalid number of vertices")?;
    let coordinates = (count >= 3).then(|| options.0.split_off(..2 * count as usize)).flatten();
    let too_few = Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");
    let corners = coordinates.ok_or(too_few)?.as_chunks().0.iter();
    let corners = corners.map(|[longitude, latitude]| parse_point(longitude, latitude));
    corners.collect::<Result<_, _>>().map(Polygon)
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Centre>,
    shape: Option<Shape>,
    /// `None` leaves the members in the order found.
    nearest_first: Option<bool>,
    count: Option<usize>,
    /// Whether the first members found will do for the count.
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

impl<'a> Query<'a> {
    fn parse(
        args: Args<'a>,
        form: Form,
        may_store: bool,
        zset: Option<ZSetRef>,
    ) -> Result<Self, Error> {
        let mut query = Query::default();
        match form {
            Form::AroundPoint => {
                query.centre = Some(Centre::Point(parse_point(args[2], args[3])?));
                query.shape = Some(parse_circle(args[4], args[5])?);
            }
            Form::AroundMember => {
                query.centre = Some(Centre::of_member(zset, args[2])?);
                query.shape = zset.map(|_| parse_circle(args[3], args[4])).transpose()?;
            }
            Form::Search => query.destination = may_store.then_some(args[1]),
        }
        let options = &mut Options(&args[form.options_at(may_store)..]);
        while !options.is_empty() {
            let is_known = query.take_output_option(options)?
                || (may_store && query.take_store_option(options, form))
                || (form == Form::Search && query.take_area_option(options, zset)?);
            if !is_known {
                return Err(Error::SYNTAX);
            }
        }
        query.check(args[0], form).map(|()| query)
    }

    fn take_output_option(&mut self, options: &mut Options) -> Result<bool, Error> {
        if options.flag("WITHDIST") {
            self.with_distance = true;
        } else if options.flag("WITHHASH") {
            self.with_score = true;
        } else if options.flag("WITHCOORD") {
            self.with_point = true;
        } else if options.flag("ANY") {
            self.any = true;
        } else if options.flag("ASC") {
            self.nearest_first = Some(true);
        } else if options.flag("DESC") {
            self.nearest_first = Some(false);
        } else if let Some(count) = options.value("COUNT") {
            let count @ 1.. = args::int(count)? else {
                return Err(Error::new("COUNT must be > 0"));
            };
            self.count = Some(count as usize);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn take_store_option(&mut self, options: &mut Options<'a>, form: Form) -> bool {
        if form == Form::Search {
            let is_known = options.flag("STOREDIST");
            self.stores_distance |= is_known;
            return is_known;
        }
        let stores_distance = is(options.0[0], "STOREDIST");
        let Some(key) = options.value("STORE").or_else(|| options.value("STOREDIST")) else {
            return false;
        };
        (self.destination, self.stores_distance) = (Some(key), stores_distance);
        true
    }

    /// An option may be repeated, but not mixed with its alternative.
    fn take_area_option(
        &mut self,
        options: &mut Options,
        zset: Option<ZSetRef>,
    ) -> Result<bool, Error> {
        let outline = self.shape.as_ref().map(|shape| &shape.outline);
        if matches!(self.centre, None | Some(Centre::Member(_)))
            && let Some(member) = options.value("FROMMEMBER")
        {
            self.centre = Some(Centre::of_member(zset, member)?);
        } else if matches!(self.centre, None | Some(Centre::Point(_)))
            && let Some([longitude, latitude]) = options.values("FROMLONLAT")
        {
            self.centre = Some(Centre::Point(parse_point(longitude, latitude)?));
        } else if matches!(outline, None | Some(Outline::Circle { .. }))
            && let Some([radius, unit]) = options.values("BYRADIUS")
        {
            self.shape = Some(parse_circle(radius, unit)?);
        } else if matches!(outline, None | Some(Outline::Box { .. }))
            && let Some(values) = options.values("BYBOX")
        {
            self.shape = Some(parse_box(values)?);
        } else if matches!((self.centre, outline), (None, None) | (Some(Centre::OfPolygon(_)), _))
            && options.0.len() > 2
            && let Some(count) = options.value("BYPOLYGON")
        {
            let polygon = parse_polygon(count, options)?;
            self.centre = Some(Centre::OfPolygon(polygon.centre()));
            self.shape = Some(Shape { outline: Outline::Polygon(polygon), unit_m: 1.0 });
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn detail_count(&self) -> usize {
        [self.with_distance, self.with_score, self.with_point].map(usize::from).iter().sum()
    }

    fn check(&self, command: &[u8], form: Form) -> CommandResult {
        let is_search = form == Form::Search;
        let missing = |choice: &[u8]| {
            Error::from_parts(&[b"ERR exactly one of ", choice, b" can be specified for ", command])
        };
        if self.destination.is_some() && self.detail_count() > 0 {
            let storing = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::new(format!(
                "{storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if self.centre.is_none() {
            Err(missing(b"FROMMEMBER or FROMLONLAT"))
        } else if is_search && self.shape.is_none() {
            Err(missing(b"BYRADIUS and BYBOX"))
        } else if self.any && self.count.is_none() {
            Err(Error::new("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn run<'z>(&self, zset: Option<ZSetRef<'z>>) -> Vec<Hit<'z>> {
        let centre = self.centre.and_then(Centre::point);
        let (Some(zset), Some(centre), Some(shape)) = (zset, centre, &self.shape) else {
            return Vec::new();
        };
        let count = self.count.unwrap_or(usize::MAX);
        let found_max = if self.any { count } else { usize::MAX };
        let mut hits: Vec<_> = Area { centre, shape }.search(zset).take(found_max).collect();
        match self.nearest_first {
            None if self.any || self.count.is_none() => {}
            None | Some(true) => hits.sort_by(|a, b| a.distance_m.total_cmp(&b.distance_m)),
            Some(false) => hits.sort_by(|a, b| b.distance_m.total_cmp(&a.distance_m)),
        }
        hits.truncate(count);
        hits
    }

    fn distance(&self, hit: &Hit) -> f64 {
        hit.distance_m / self.shape.as_ref().map_or(1.0, |shape| shape.unit_m)
    }

    fn reply_with_hit(&self, reply: &mut Reply, hit: &Hit) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(hit.member);
        if self.with_distance {
            reply_with_distance(reply, self.distance(hit));
        }
        if self.with_score {
            reply.int(hit.score as i64);
        }
        if self.with_point {
            reply_with_point(reply, Point::from_score(hit.score));
        }
    }
}

pub fn search(cx: &mut DataContext, args: Args, form: Form, may_store: bool) -> CommandResult {
    let source = if form == Form::Search && may_store { args[2] } else { args[1] };
    let zset = cx.db.get::<ZSet>(source)?;
    let query = Query::parse(args, form, may_store, zset)?;
    let hits = query.run(zset);
    let Some(destination) = query.destination else {
        cx.reply.array(hits.len());
        hits.iter().for_each(|hit| query.reply_with_hit(cx.reply, hit));
        return Ok(());
    };
    let score = |hit: &Hit| if query.stores_distance { query.distance(hit) } else { hit.score };
    let result: ZSet = hits.iter().map(|hit| (hit.member, score(hit))).collect();
    log_result(cx, destination, &result);
    let event = if form == Form::Search { "geosearchstore" } else { "georadiusstore" };
    let changes = result.len();
    store(cx, destination, result, Event::zset(event), changes);
    Ok(())
}

/// A search cannot be logged as it came: another machine's trigonometry may round differently,
/// and Redis picks other members among those equally far.
fn log_result(cx: &mut DataContext, key: &[u8], result: &ZSet) {
    if cx.db.exists(key) {
        cx.log(&[b"DEL", key]);
    }
    for start in (0..result.len()).step_by(MEMBERS_PER_LOGGED_COMMAND) {
        let entries = result.range(start..start + MEMBERS_PER_LOGGED_COMMAND);
        let entries: Vec<_> = entries.map(|(member, score)| (format_f64(score), member)).collect();
        let pairs = entries.iter().flat_map(|(score, member)| [&**score, member]);
        cx.log(&[b"ZADD", key].into_iter().chain(pairs).collect::<Vec<_>>());
    }
}
