//! The function under the attribute, split up no further than the expansion needs.

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::quote;
use syn::{Error, Result};

use crate::Entry;

pub(crate) struct Function {
    /// The attributes, visibility and qualifiers, less `async`.
    prefix: Vec<TokenTree>,
    is_async: bool,
    keyword: Ident,
    pub(crate) name: Ident,
    generics: TokenStream,
    arguments: Group,
    /// The arrow and the return type, if there are any.
    pub(crate) output: TokenStream,
    pub(crate) body: Group,
}

impl Function {
    pub(crate) fn parse(entry: Entry, item: TokenStream) -> Result<Self> {
        Self::split(item).ok_or_else(|| {
            let message = format!("{} belongs on an `async fn` with a body", entry.attribute());
            Error::new(Span::call_site(), message)
        })
    }

    fn split(item: TokenStream) -> Option<Self> {
        let tokens: Vec<_> = item.into_iter().collect();
        let keyword = tokens.iter().position(|token| is_word(token, "fn"))?;
        let (prefix, rest) = tokens.split_at(keyword);
        let [TokenTree::Ident(keyword), TokenTree::Ident(name), rest @ .., body] = rest else {
            return None;
        };
        let parentheses = |token| group(token, Delimiter::Parenthesis);
        let arguments = rest.iter().position(|token| parentheses(token).is_some())?;
        let is_async = |token: &TokenTree| is_word(token, "async");
        Some(Self {
            prefix: prefix.iter().filter(|token| !is_async(token)).cloned().collect(),
            is_async: prefix.iter().any(is_async),
            keyword: keyword.clone(),
            name: name.clone(),
            generics: rest[..arguments].iter().cloned().collect(),
            arguments: parentheses(&rest[arguments])?,
            output: rest[arguments + 1..].iter().cloned().collect(),
            body: group(body, Delimiter::Brace)?,
        })
    }

    pub(crate) fn check(&self, entry: Entry) -> Result<()> {
        let refuse = |cause: Option<TokenTree>, rule: &str| match cause {
            Some(token) => {
                let message = format!("a function under {} {rule}", entry.attribute());
                Err(Error::new(token.span(), message))
            }
            None => Ok(()),
        };
        let not_async = (!self.is_async).then(|| self.keyword.clone().into());
        refuse(not_async, "must be `async`: write `async fn`")?;
        refuse(self.generics.clone().into_iter().next(), "cannot be generic")?;
        refuse(self.arguments.stream().into_iter().next(), "takes no arguments")?;
        let second_test = self.prefix.iter().find(|token| is_test_attribute(token));
        refuse(
            second_test.filter(|_| entry == Entry::Test).cloned(),
            "is a test already: remove `#[test]`",
        )
    }

    /// The attributes and the signature, less `async`.
    pub(crate) fn head(&self) -> TokenStream {
        let Self { prefix, keyword, name, arguments, output, .. } = self;
        quote!(#(#prefix)* #keyword #name #arguments #output)
    }

    /// A function of the same name that reports `error` and causes no other.
    pub(crate) fn stand_in(&self, error: TokenStream) -> TokenStream {
        let name = &self.name;
        quote!(#error #[allow(dead_code)] fn #name() {})
    }
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident == word)
}

fn is_test_attribute(token: &TokenTree) -> bool {
    group(token, Delimiter::Bracket).is_some_and(|group| group.stream().to_string() == "test")
}

/// Also looks inside the invisible group that `macro_rules!` puts around a `$body:block`.
fn group(token: &TokenTree, delimiter: Delimiter) -> Option<Group> {
    match token {
        TokenTree::Group(found) if found.delimiter() == delimiter => Some(found.clone()),
        TokenTree::Group(found) if found.delimiter() == Delimiter::None => {
            group(&found.stream().into_iter().next()?, delimiter)
        }
        _ => None,
    }
}
