//! `math.random` on POSIX's `rand48`, so that a seed gives the numbers that it gives in Redis.

use crate::script::vm::{Fault, Frame, Native, Returned};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 0xB;
const SEED_DEFAULT: u32 = 0x1234_ABCD;

fn state_for(seed: u32) -> u64 {
    u64::from(seed) << 16 | 0x330E
}

fn seed(lua: &mut Frame) -> Returned {
    lua.random_state().set(Some(state_for(lua.integer_argument(1)? as u32)));
    Ok(0)
}

fn next_fraction(lua: &Frame) -> f64 {
    let state = lua.random_state().get().unwrap_or(state_for(SEED_DEFAULT));
    let state = state.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48);
    lua.random_state().set(Some(state));
    f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
}

fn random(lua: &mut Frame) -> Returned {
    let fraction = next_fraction(lua);
    let bound = |position| lua.integer_argument(position).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.argument_count() {
        0 => return lua.push_number(fraction).map(|()| 1),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Fault::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Fault::argument(lua.argument_count(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low)?;
    Ok(1)
}
