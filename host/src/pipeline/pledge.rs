//! Marks that are kept outside the ledger, and so cannot commit with it.

use super::Control;

/// A hold on something outside the node, which becomes a lasting mark only if the message's
/// whole tree is taken. One that is dropped unresolved is let go.
pub(crate) trait Pledge: Send {
    /// Starts to make the mark, or to let go. The first call decides.
    fn resolve(&mut self, taken: bool);

    /// Waits until that is done, but only for a while: it goes on in the background.
    fn wait(&self, _: &Control) {}

    /// Lets others have it meanwhile. The mark is still made if the tree is taken.
    fn stand_aside(&mut self) {}
}

pub(super) type Pledges = Vec<Box<dyn Pledge>>;
