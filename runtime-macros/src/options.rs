//! The options in the attribute's parentheses.

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Error, LitBool, LitInt, LitStr, Result, Token};

use crate::Entry;

#[derive(Clone, Copy)]
enum Kind {
    Flag,
    Duration,
    Count,
    CratePath,
}

const TEST_ONLY: &str = "start_paused";
const TOKIO: &str = "tokio";
const WORKERS: &str = "worker_threads";

const OPTIONS: [(&str, Kind); 10] = [
    ("shutdown_on_signal", Kind::Flag),
    ("exit_on_panic", Kind::Flag),
    ("watchdog", Kind::Flag),
    ("timer_accuracy", Kind::Duration),
    ("exit_deadline", Kind::Duration),
    ("stall_warning", Kind::Duration),
    (TEST_ONLY, Kind::Flag),
    (TOKIO, Kind::Flag),
    (WORKERS, Kind::Count),
    ("crate", Kind::CratePath),
];

pub(crate) struct Options {
    pub(crate) crate_path: TokenStream,
    /// A `.method(value)` on the builder for each option.
    pub(crate) calls: Vec<TokenStream>,
    /// Some of the calls need the feature `tokio`.
    pub(crate) hosts_tokio: bool,
}

impl Options {
    pub(crate) fn parse(entry: Entry, tokens: TokenStream) -> Result<Self> {
        (|input: ParseStream<'_>| Self::parse_list(entry, input)).parse2(tokens)
    }

    fn parse_list(entry: Entry, input: ParseStream<'_>) -> Result<Self> {
        let mut options =
            Self { crate_path: quote!(::sdev), calls: Vec::new(), hosts_tokio: false };
        let (mut seen, mut turned_on) = (Vec::new(), Vec::new());
        while !input.is_empty() {
            let name = Ident::parse_any(input)
                .map_err(|error| Error::new(error.span(), "expected the name of an option"))?;
            if seen.contains(&name) {
                return Err(Error::new(name.span(), format!("`{name}` is given twice")));
            }
            match kind_of(entry, &name)? {
                Kind::Flag => {
                    let on = flag(&name, input)?;
                    // `tokio = false` is the default, and must not need the feature.
                    if on || name != TOKIO {
                        options.calls.push(quote!(.#name(#on)));
                    }
                    turned_on.extend(on.then(|| name.clone()));
                }
                Kind::Count => {
                    let count = count(&name, input)?;
                    options.calls.push(quote!(.#name(#count)));
                    turned_on.push(name.clone());
                }
                Kind::Duration => {
                    let micros = microseconds(&name, input)?;
                    let duration = quote!(::core::time::Duration::from_micros(#micros));
                    options.calls.push(quote!(.#name(#duration)));
                }
                Kind::CratePath => options.crate_path = crate_path(&name, input)?,
            }
            seen.push(name);
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        options.hosts_tokio = turned_on.iter().any(|name| name == TOKIO);
        for name in &turned_on {
            check_beside_tokio(name, options.hosts_tokio)?;
        }
        Ok(options)
    }
}

fn check_beside_tokio(name: &Ident, hosts_tokio: bool) -> Result<()> {
    let message = match hosts_tokio {
        true if name == TEST_ONLY => "cannot be used with `tokio`, whose clock would run on",
        false if name == WORKERS => "are tokio's: add the option `tokio`",
        _ => return Ok(()),
    };
    Err(Error::new(name.span(), format!("`{name}` {message}")))
}

fn kind_of(entry: Entry, name: &Ident) -> Result<Kind> {
    let offered = OPTIONS.iter().filter(|(option, _)| entry == Entry::Test || *option != TEST_ONLY);
    if let Some((_, kind)) = offered.clone().find(|(option, _)| name == option) {
        return Ok(*kind);
    }
    let message = if name == TEST_ONLY {
        format!("`{name}` is an option of {} only", Entry::Test.attribute())
    } else {
        let names: Vec<_> = offered.map(|(option, _)| format!("`{option}`")).collect();
        format!("unknown option `{name}`; expected one of {}", names.join(", "))
    };
    Err(Error::new(name.span(), message))
}

/// Parses `= value`. The error is `expected`, at the value or else at the name that lacks one.
fn value<T: Parse>(name: &Ident, input: ParseStream<'_>, expected: &str) -> Result<T> {
    if input.parse::<Token![=]>().is_err() || input.is_empty() {
        return Err(Error::new(name.span(), expected));
    }
    let span = input.span();
    input.parse().map_err(|_| Error::new(span, expected))
}

fn flag(name: &Ident, input: ParseStream<'_>) -> Result<bool> {
    if input.is_empty() || input.peek(Token![,]) {
        return Ok(true);
    }
    let expected = format!("`{name}` takes `= true` or `= false`");
    Ok(value::<LitBool>(name, input, &expected)?.value)
}

fn count(name: &Ident, input: ParseStream<'_>) -> Result<usize> {
    let expected = format!("`{name}` takes a number above zero, as in `{name} = 4`");
    let literal: LitInt = value(name, input, &expected)?;
    let count = literal.base10_parse().ok().filter(|&count| count != 0);
    count.ok_or_else(|| Error::new(literal.span(), expected))
}

fn microseconds(name: &Ident, input: ParseStream<'_>) -> Result<u64> {
    let expected = format!(
        "`{name}` takes a whole number of `us`, `ms`, `s` or `min` in quotes, as in `{name} = \"50ms\"`"
    );
    let literal: LitStr = value(name, input, &expected)?;
    let text = literal.value();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - unit.len()];
    let scale = match (digits.is_empty(), unit) {
        (false, "us") => 1,
        (false, "ms") => 1_000,
        (false, "s") => 1_000_000,
        (false, "min") => 60_000_000,
        _ => return Err(Error::new(literal.span(), expected)),
    };
    let count = digits.parse::<u64>().ok();
    count.and_then(|count| count.checked_mul(scale)).ok_or_else(|| {
        let message = format!("`{name}` is too long to count in 64 bits of microseconds");
        Error::new(literal.span(), message)
    })
}

fn crate_path(name: &Ident, input: ParseStream<'_>) -> Result<TokenStream> {
    let expected = "`crate` takes a path in quotes, as in `crate = \"my_framework::sdev\"`";
    let literal: LitStr = value(name, input, expected)?;
    let path = |input: ParseStream<'_>| {
        let tokens = input.cursor().token_stream();
        input.parse::<Option<Token![::]>>()?;
        Ident::parse_any(input)?;
        while !input.is_empty() {
            input.parse::<Token![::]>()?;
            Ident::parse_any(input)?;
        }
        Ok(tokens)
    };
    literal.parse_with(path).map_err(|_| Error::new(literal.span(), expected))
}
