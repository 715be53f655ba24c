//! A small map of strings, for headers and metadata.

use smol_str::SmolStr;

/// Kept in byte order of names, which is the order that headers are hashed in.
#[derive(Clone, Default)]
pub(super) struct Pairs(Vec<(SmolStr, SmolStr)>);

impl Pairs {
    /// `None` if a name is repeated.
    pub fn from_unique(mut pairs: Vec<(SmolStr, SmolStr)>) -> Option<Self> {
        pairs.sort_unstable();
        pairs.windows(2).all(|two| two[0].0 != two[1].0).then_some(Self(pairs))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.find(name).ok().map(|at| self.0[at].1.as_str())
    }

    pub fn set(&mut self, name: &str, value: Option<&str>) {
        match (self.find(name), value) {
            (Ok(at), Some(value)) => self.0[at].1 = value.into(),
            (Ok(at), None) => drop(self.0.remove(at)),
            (Err(at), Some(value)) => self.0.insert(at, (name.into(), value.into())),
            (Err(_), None) => {}
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn weight(&self) -> usize {
        let text: usize = self.0.iter().map(|(name, value)| name.len() + value.len()).sum();
        text + size_of_val(self.0.as_slice())
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|(other, _)| other.as_str().cmp(name))
    }
}
