//! Numbers and ranges as they are written in attributes.

use std::fmt;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, Expr, ExprLit, ExprUnary, Lit, RangeLimits, Result, Type, UnOp};

/// A decimal number, kept exact.
#[derive(Clone, Debug)]
pub(crate) struct Literal {
    text: String,
    digits: i64,
    decimals: u32,
}

impl Literal {
    pub(crate) fn parse(expression: &Expr) -> Result<Self> {
        let unsuitable = || Error::new_spanned(expression, "expected a plain decimal number, such as 63 or -0.5");
        let text = text_of(expression).ok_or_else(unsuitable)?;
        let decimals = text.split_once('.').map_or(0, |(_, fraction)| fraction.len() as u32);
        let digits = text.replace('.', "").parse().map_err(|_| unsuitable())?;
        Ok(Self { text, digits, decimals })
    }

    pub(crate) fn as_integer(&self) -> Option<i64> {
        (self.decimals == 0).then_some(self.digits)
    }

    pub(crate) fn as_real(&self) -> f64 {
        self.digits as f64 / 10f64.powi(self.decimals as i32)
    }

    /// An expression for it in the terms of `number`. It does not compile if digits would be lost.
    pub(crate) fn for_type(&self, number: &Type) -> TokenStream {
        let Self { digits, decimals, .. } = self;
        quote!(const { ::shvhub_device::__private::Literal::new::<#number>(#digits, #decimals) })
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn text_of(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) => Some(number.base10_digits().into()),
        Expr::Lit(ExprLit { lit: Lit::Float(number), .. }) => Some(number.base10_digits().trim_end_matches('.').into()),
        Expr::Unary(ExprUnary { op: UnOp::Neg(_), expr, .. }) => Some(format!("-{}", text_of(expr)?)),
        _ => None,
    }
}

/// Both limits belong to the range.
#[derive(Clone, Debug)]
pub(crate) struct Range {
    pub(crate) least: Option<Literal>,
    pub(crate) most: Option<Literal>,
}

impl Range {
    pub(crate) fn parse(expression: &Expr) -> Result<Self> {
        let fail = |message| Err(Error::new_spanned(expression, message));
        let Expr::Range(range) = expression else { return fail("expected a range, such as 1..=63, 1.. or ..=63") };
        if range.end.is_some() && matches!(range.limits, RangeLimits::HalfOpen(_)) {
            return fail("an SHV range includes its end, so write `..=`");
        }
        let least = range.start.as_deref().map(Literal::parse).transpose()?;
        let most = range.end.as_deref().map(Literal::parse).transpose()?;
        match (&least, &most) {
            (None, None) => fail("a range needs at least one limit"),
            (Some(least), Some(most)) if least.as_real() > most.as_real() => fail("the range is empty"),
            _ => Ok(Self { least, most }),
        }
    }

    /// As a type description has it.
    pub(crate) fn bounds(&self) -> String {
        let text = |limit: &Option<Literal>| limit.as_ref().map(Literal::to_string).unwrap_or_default();
        format!("{},{}", text(&self.least), text(&self.most))
    }

    pub(crate) fn in_words(&self) -> String {
        match (&self.least, &self.most) {
            (Some(least), Some(most)) => format!("from {least} to {most}"),
            (Some(least), None) => format!("at least {least}"),
            (None, Some(most)) => format!("at most {most}"),
            (None, None) => "a number".into(),
        }
    }
}
