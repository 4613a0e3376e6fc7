//! Checks a cart against the catalogue.

use rust_decimal::Decimal;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::amount;
use super::catalogue::{Catalogue, Pricing};
use super::error::Error;
use super::ledger::Work;
use crate::json;

const MAX_ITEMS: usize = 500;
const MAX_COUNT: u32 = 100_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Purchase<'a> {
    payment_type: String,
    #[serde(borrow)]
    cart_items: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Item<'a> {
    #[serde(default, deserialize_with = "json::count")]
    count: Option<u32>,
    product_key: String,
    variant_key: Option<String>,
    #[serde(borrow)]
    single_price: &'a RawValue,
}

pub(super) fn read(catalogue: &Catalogue, body: &[u8]) -> Result<Work, Error> {
    let Purchase { payment_type, cart_items } = json::object(body)?;
    match catalogue.payment_types.iter().find(|known| known.id.eq_ignore_ascii_case(&payment_type)) {
        None => return Err(Error::new("PaymentTypeNotFound", "There is no such payment type")),
        Some(known) if known.r#type != "Cashless" => {
            return Err(Error::new("PaymentTypeNotAllowed", "Only a Cashless payment type can be used"));
        }
        Some(_) => {}
    }
    let items = cart_items.filter(|items| (1..=MAX_ITEMS).contains(&items.len()));
    let items =
        items.ok_or_else(|| Error::new("CartInvalid", format!("A cart has 1 to {MAX_ITEMS} items")))?;
    let total: Decimal = items
        .into_iter()
        .enumerate()
        .map(|(index, item)| cost(catalogue, index, item))
        .sum::<Result<_, _>>()?;
    Ok(Work::Purchase { total: total.normalize() })
}

fn cost(catalogue: &Catalogue, index: usize, item: &RawValue) -> Result<Decimal, Error> {
    let invalid = |why: &str| Error::new("CartInvalid", format!("Item {index}: {why}"));
    let Item { count, product_key, variant_key, single_price } =
        json::inner(item).map_err(|error| invalid(&error.to_string()))?;
    let count = count
        .filter(|count| (1..=MAX_COUNT).contains(count))
        .ok_or_else(|| invalid("count must be from 1 to 100000"))?;
    let product = catalogue
        .product(&product_key, &variant_key.unwrap_or_default())
        .ok_or_else(|| invalid("there is no such product or variant"))?;
    let price =
        amount::read(single_price, catalogue.places, (&format!("Item {index}: singlePrice"), "CartInvalid"))?;
    match product.pricing {
        Pricing::NotForSale => Err(invalid("this product is not for sale")),
        Pricing::Fixed(listed) if listed != price => {
            Err(Error::new("PriceMismatch", format!("Item {index} costs {listed}, not {price}")))
        }
        Pricing::Fixed(_) | Pricing::Custom => Ok(price * Decimal::from(count)),
    }
}
