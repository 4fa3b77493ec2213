//! Typed indices, so that a number meant for one table cannot be used on another.

/// Declares a `u32` newtype that indexes a list.
#[macro_export]
macro_rules! define_index {
    ($(#[$attribute:meta])* $name:ident) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            /// The index of the item at `position` in its list.
            #[inline]
            pub fn new(position: usize) -> Self {
                Self(u32::try_from(position).expect("the source size limit keeps every list short"))
            }

            /// The item's position in its list.
            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}
