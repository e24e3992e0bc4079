//! The two ways of running Lua.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// EVAL and its family.
    Script,
    /// FUNCTION LOAD and FCALL.
    Function,
}

impl Dialect {
    pub fn busy_error(self) -> &'static str {
        match self {
            Dialect::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Dialect::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        }
    }
}
