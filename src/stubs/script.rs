use crate::engine::Error;

#[derive(Default)]
pub struct Scripts {}

impl Scripts {
    pub fn busy_error(&self) -> Error {
        Error::fixed("BUSY")
    }

    /// The source of each function library. Snapshots call this at their cut.
    pub fn libraries(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Replaces all libraries with those of a loaded file, or changes nothing.
    pub fn replace_libraries(&self, _sources: &[Vec<u8>]) -> Result<(), String> {
        Ok(())
    }
}
