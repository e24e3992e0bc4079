//! The program: start-up, which wires everything together, and the tools.

mod startup;
mod tools;

pub use startup::main;
