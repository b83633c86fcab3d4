//! The `main` and `test` attributes of the sdev runtime. Use them through the `sdev` crate.

#![forbid(unsafe_code)]

mod function;
mod options;

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};

use function::Function;
use options::Options;

/// Runs an `async fn` on the thread's default loop, and shuts the loop down when it returns.
///
/// The function takes no arguments. As `main`, it may return any [`std::process::Termination`].
///
/// Each option calls the method of `sdev::runtime::Builder` that has its name, as in
/// `#[sdev::main(shutdown_on_signal, exit_deadline = "5s")]`.
///
/// | Option | Value | Effect |
/// |---|---|---|
/// | `shutdown_on_signal` | flag | Shut down in order on `SIGTERM` or `SIGINT` |
/// | `exit_on_panic` | flag | End the process when a detached task panics |
/// | `watchdog` | flag | Feed the service manager's watchdog when it asks for that |
/// | `timer_accuracy` | duration | The accuracy of timers that set none |
/// | `exit_deadline` | duration | How long the exit hooks may take |
/// | `stall_warning` | duration | Log a task or callback that holds the loop for longer |
/// | `tokio` | flag | Host a tokio runtime on the loop's thread. Needs the feature `tokio` |
/// | `worker_threads` | number | Run the hosted tokio's tasks on so many threads instead |
/// | `crate` | path in quotes | Where to find sdev, if it is renamed or re-exported |
///
/// A flag is `= true` or `= false`; alone it is true. A duration is a whole number and one of the
/// units `us`, `ms`, `s` and `min`, in quotes.
#[proc_macro_attribute]
pub fn main(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    expand(Entry::Main, options.into(), item.into()).into()
}

/// Makes a test of an `async fn`, which runs on a loop of its own.
///
/// It takes the options of [`main`](macro@main), and the flag `start_paused`, which runs the test
/// on a virtual clock that jumps ahead whenever all tasks wait.
#[proc_macro_attribute]
pub fn test(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    expand(Entry::Test, options.into(), item.into()).into()
}

/// Which of the two attributes is being expanded.
#[derive(Clone, Copy, PartialEq)]
enum Entry {
    Main,
    Test,
}

impl Entry {
    fn attribute(self) -> &'static str {
        match self {
            Self::Main => "`#[sdev::main]`",
            Self::Test => "`#[sdev::test]`",
        }
    }
}

fn expand(entry: Entry, options: TokenStream, item: TokenStream) -> TokenStream {
    // On misuse the item stays, so that its absence causes no second error.
    let function = match Function::parse(entry, item.clone()) {
        Ok(function) => function,
        Err(error) => {
            let error = error.into_compile_error();
            return quote!(#error #item);
        }
    };
    let checked = function.check(entry);
    match checked.and_then(|()| Options::parse(entry, options)) {
        Ok(options) => run_on_loop(entry, &options, &function),
        Err(error) => function.stand_in(error.into_compile_error()),
    }
}

fn run_on_loop(entry: Entry, options: &Options, function: &Function) -> TokenStream {
    let Options { crate_path, calls, hosts_tokio } = options;
    let (attribute, run) = match entry {
        Entry::Main if function.name == "main" => (None, quote!(__ends_process().__main)),
        Entry::Main => (None, quote!(__main)),
        Entry::Test => (Some(quote!(#[::core::prelude::v1::test])), quote!(__test)),
    };
    let Function { name, output, body, .. } = function;
    let head = function.head();
    // Unlike an async block, an inner function checks `return` and `?` against the declared type.
    let inner = format_ident!("__sdev_{}", name, span = Span::call_site());
    let mut call = quote!(#crate_path::runtime::Builder::new() #(#calls)* .#run(#inner()));
    if *hosts_tokio {
        // Without the feature, this says what is missing.
        call = quote!(#crate_path::__with_tokio!(#call));
    }
    let statements = quote! {
        async fn #inner() #output #body
        #call
    };
    quote_spanned!(body.span()=> #attribute #head { #statements })
}
