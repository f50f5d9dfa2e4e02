//! Lets an unquoted name match a column in any letter case.
//!
//! DataFusion reads unquoted names in lower case. When it finds no such column, it says which it
//! has, and so the name can be quoted in the right case and the statement planned again.

use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// Quotes every name that `error` misses and that fits just one column. False if there is none.
pub fn mend(tokens: &mut [TokenWithSpan], error: &DataFusionError) -> bool {
    let mut is_mended = false;
    for error in error.iter() {
        let DataFusionError::SchemaError(error, _) = error.find_root() else { continue };
        let SchemaError::FieldNotFound { field, valid_fields } = &**error else { continue };
        let wanted = field.name.to_lowercase();
        let in_table = valid_fields.iter().filter(|valid| {
            field
                .relation
                .as_ref()
                .zip(valid.relation.as_ref())
                .is_none_or(|(wanted, found)| wanted.resolved_eq(found))
        });
        let mut fits = in_table.map(|valid| &valid.name).filter(|name| name.to_lowercase() == wanted);
        let Some(name) = fits.next().filter(|first| fits.all(|other| other == *first)) else { continue };
        let is_candidate = |token: &TokenWithSpan| matches!(&token.token, Token::Word(word) if word.quote_style.is_none() && word.value.to_lowercase() == wanted);
        // Elsewhere the same word may rightly mean something else, so only the place of the error
        // changes. Some clauses, such as USING, do not report their place.
        let end = field.spans().first().map(|span| (span.end.line, span.end.column));
        let is_here =
            |token: &TokenWithSpan| end.is_none_or(|end| end == (token.span.end.line, token.span.end.column));
        let chosen: Vec<usize> = (0..tokens.len())
            .filter(|&at| is_candidate(&tokens[at]) && is_here(&tokens[at]))
            .filter(|&at| end.is_some() || !names_a_function_or_table(&tokens[..at], &tokens[at + 1..]))
            .collect();
        for at in chosen {
            tokens[at].token = Token::make_word(name, Some('"'));
            is_mended = true;
        }
    }
    is_mended
}

fn names_a_function_or_table(before: &[TokenWithSpan], after: &[TokenWithSpan]) -> bool {
    use datafusion::sql::sqlparser::keywords::Keyword::{AS, FROM, INTO, JOIN};
    let is_solid = |token: &&TokenWithSpan| !super::script::is_blank(token);
    matches!(after.iter().find(is_solid).map(|next| &next.token), Some(Token::LParen | Token::Period))
        || matches!(before.iter().rfind(is_solid).map(|last| &last.token), Some(Token::Word(word)) if matches!(word.keyword, FROM | JOIN | INTO | AS))
}
