//! Placing by name.

/// Named things in order. A refused change leaves it as it was.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Order<T>(Vec<(String, T)>);

#[derive(Debug, PartialEq)]
pub(crate) enum Misplaced {
    Unknown(String),
    Duplicate(String),
}

impl<T> Default for Order<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Order<T> {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.0.iter().map(|(name, item)| (name.as_str(), item))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&str, &mut T)> {
        self.0.iter_mut().map(|(name, item)| (name.as_str(), item))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(name, _)| name)
    }

    pub fn position(&self, name: &str) -> Result<usize, Misplaced> {
        self.names().position(|other| other == name).ok_or_else(|| Misplaced::Unknown(name.into()))
    }

    pub fn get(&self, name: &str) -> Result<&T, Misplaced> {
        Ok(&self.0[self.position(name)?].1)
    }

    pub fn push(&mut self, name: &str, item: T) -> Result<(), Misplaced> {
        self.insert(self.0.len(), name, item)
    }

    pub fn insert_before(&mut self, anchor: &str, name: &str, item: T) -> Result<(), Misplaced> {
        self.insert(self.position(anchor)?, name, item)
    }

    pub fn insert_after(&mut self, anchor: &str, name: &str, item: T) -> Result<(), Misplaced> {
        self.insert(self.position(anchor)? + 1, name, item)
    }

    /// The newcomer may take the old name or have its own.
    pub fn replace(&mut self, old: &str, name: &str, item: T) -> Result<(), Misplaced> {
        let at = self.position(old)?;
        if name != old {
            self.refuse_known(name)?;
        }
        self.0[at] = (name.into(), item);
        Ok(())
    }

    pub fn remove(&mut self, name: &str) -> Result<T, Misplaced> {
        Ok(self.0.remove(self.position(name)?).1)
    }

    fn insert(&mut self, at: usize, name: &str, item: T) -> Result<(), Misplaced> {
        self.refuse_known(name)?;
        self.0.insert(at, (name.into(), item));
        Ok(())
    }

    fn refuse_known(&self, name: &str) -> Result<(), Misplaced> {
        self.position(name).map_or(Ok(()), |_| Err(Misplaced::Duplicate(name.into())))
    }
}
