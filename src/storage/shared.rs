//! An `Arc` of a store is a store.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{Capabilities, Insight, Record, ServerStorage, StorageService, Version};
use crate::{Clock, Result, Timestamp};

/// Spells out what `async_trait` generates, to hand back the inner future without a second box.
macro_rules! forward {
    ($($name:ident<$($life:lifetime),*>($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $name<'s, $($life,)* 'f>(&'s self, $($argument: $type),*) -> BoxFuture<'f, Result<$output>>
        where
            's: 'f,
            $($life: 'f,)*
            Self: 'f,
        {
            (**self).$name($($argument),*)
        }
    )*};
}

impl<S: StorageService + ?Sized> StorageService for Arc<S> {
    forward! {
        create<'a, 'b, 'c>(context: &'a str, key: &'b str, value: &'c str, expires: Option<Timestamp>) -> Version;
        read<'a, 'b>(context: &'a str, key: &'b str) -> Option<Record>;
        update<'a, 'b, 'c>(context: &'a str, key: &'b str, value: &'c str, expires: Option<Timestamp>, expected: Option<Version>) -> Version;
        delete<'a, 'b>(context: &'a str, key: &'b str, expected: Option<Version>) -> bool;
        touch<'a, 'b>(context: &'a str, key: &'b str, expires: Option<Timestamp>) -> bool;
        take<'a, 'b>(context: &'a str, key: &'b str) -> Option<Record>;
        keys<'a, 'b>(context: &'a str, prefix: &'b str) -> Vec<String>;
        touch_context<'a>(context: &'a str, expires: Option<Timestamp>) -> ();
        delete_context<'a>(context: &'a str) -> ();
        reap<>() -> u64;
    }

    fn capabilities(&self) -> Capabilities {
        (**self).capabilities()
    }

    fn clock(&self) -> &Clock {
        (**self).clock()
    }

    fn allow_overwrite(&self) {
        (**self).allow_overwrite();
    }

    fn insight(&self) -> Insight {
        (**self).insight()
    }
}

impl<S: ServerStorage + ?Sized> ServerStorage for Arc<S> {}
