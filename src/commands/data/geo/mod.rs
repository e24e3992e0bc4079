//! The geo commands, which keep places in a sorted set with positions as scores.

mod area;
mod grid;
mod polygon;
mod search;

use self::grid::Point;
use self::search::{Form, radius_store_keys, search};
use super::prelude::*;
use super::zset::add::{Mode, add};
use crate::codec::resp::Reply;
use crate::types::{ZSet, ZSetRef};

const GEO: &[C] = &[C::GEO];
const READ: &[F] = &[F::READONLY];
const WRITE: &[F] = &[F::WRITE, F::DENYOOM];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("geoadd", -5, geoadd, WRITE, GEO).key(1, Write),
    Command::new("geopos", -2, geopos, READ, GEO).key(1, Read),
    Command::new("geohash", -2, geohash, READ, GEO).key(1, Read),
    Command::new("geodist", -4, geodist, READ, GEO).key(1, Read),
    Command::new("georadius", -6, |cx, args| search(cx, args, Form::AroundPoint, true), WRITE, GEO)
        .key(1, Read).found_keys(|args, found| radius_store_keys(args, Form::AroundPoint, found)),
    Command::new("georadiusbymember", -5, |cx, args| search(cx, args, Form::AroundMember, true), WRITE, GEO)
        .key(1, Read).found_keys(|args, found| radius_store_keys(args, Form::AroundMember, found)),
    Command::new("georadius_ro", -6, |cx, args| search(cx, args, Form::AroundPoint, false), READ, GEO).key(1, Read),
    Command::new("georadiusbymember_ro", -5, |cx, args| search(cx, args, Form::AroundMember, false), READ, GEO).key(1, Read),
    Command::new("geosearch", -7, |cx, args| search(cx, args, Form::Search, false), READ, GEO).key(1, Read),
    Command::new("geosearchstore", -8, |cx, args| search(cx, args, Form::Search, true), WRITE, GEO).key(1, Write).key(2, Read),
];

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Error> {
    let (longitude, latitude) = (args::float(longitude)?, args::float(latitude)?);
    let error =
        || Error::new(format!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    Some(Point { longitude, latitude }).filter(|point| point.is_on_the_map()).ok_or_else(error)
}

/// The length of a unit in metres.
fn parse_unit(arg: &[u8]) -> Result<f64, Error> {
    const UNITS: [(&str, f64); 4] = [("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)];
    let unit = UNITS.into_iter().find_map(|(name, metres)| is(arg, name).then_some(metres));
    unit.ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn position(zset: Option<ZSetRef>, member: &[u8]) -> Option<Point> {
    zset?.score(member).map(Point::from_score)
}

fn reply_with_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}

/// Four decimal places, as a string in both protocols.
fn reply_with_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn geoadd(cx: &mut DataContext, args: Args) -> CommandResult {
    let (mode, rest) = (Mode::NX | Mode::XX | Mode::CH).parse(&args[2..]);
    let (places @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if mode.contains(Mode::NX | Mode::XX) {
        return Err(Error::SYNTAX);
    }
    let mut entries = Vec::with_capacity(places.len());
    for &[longitude, latitude, member] in places {
        entries.push((member, parse_point(longitude, latitude)?.score()));
    }
    add(cx, args[1], mode, &entries)
}

/// Replies with an array that has one element for each member named.
fn describe_each(
    cx: &mut DataContext,
    args: Args,
    describe: impl Fn(&mut Reply, Option<Point>),
) -> CommandResult {
    let zset = cx.db.get::<ZSet>(args[1])?;
    cx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| describe(cx.reply, position(zset, member)));
    Ok(())
}

fn geopos(cx: &mut DataContext, args: Args) -> CommandResult {
    describe_each(cx, args, |reply, point| match point {
        Some(point) => reply_with_point(reply, point),
        None => reply.null_array(),
    })
}

fn geohash(cx: &mut DataContext, args: Args) -> CommandResult {
    describe_each(cx, args, |reply, point| reply.optional_bulk(point.map(Point::geohash)))
}

fn geodist(cx: &mut DataContext, args: Args) -> CommandResult {
    let unit_m = match args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let zset = cx.db.get::<ZSet>(args[1])?;
    match position(zset, args[2]).zip(position(zset, args[3])) {
        Some((from, to)) => reply_with_distance(cx.reply, from.distance_m(to) / unit_m),
        None => cx.reply.null(),
    }
    Ok(())
}
