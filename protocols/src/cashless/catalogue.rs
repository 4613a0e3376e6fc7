//! A tenant's menu, products, fields and configuration.

use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use super::amount::{self, MAX_PLACES};
use super::fields::Definitions;
use crate::json::{self, Members};

/// The `RawValue`s are served as they were given. The rest is what carts are checked against.
#[derive(Debug)]
pub struct Catalogue {
    pub text: Box<RawValue>,
    pub(super) config: Box<RawValue>,
    pub(super) menu: Box<RawValue>,
    pub(super) products_text: Box<RawValue>,
    pub(super) fields: Definitions,
    pub(super) places: u32,
    pub(super) payment_types: Vec<PaymentType>,
    pub(super) products: Vec<Product>,
}

#[derive(Debug, Deserialize)]
pub(super) struct PaymentType {
    pub id: String,
    pub r#type: String,
}

#[derive(Debug)]
pub(super) struct Product {
    pub key: String,
    pub variant: String,
    pub pricing: Pricing,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Pricing {
    Fixed(Decimal),
    Custom,
    NotForSale,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, bound(deserialize = "'de: 'a"))]
struct Parts<'a> {
    config: &'a RawValue,
    menu: Option<&'a RawValue>,
    products: Option<&'a RawValue>,
    fields: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Config {
    #[serde(default, deserialize_with = "json::count")]
    decimal_places_credits: Option<u32>,
    #[serde(default)]
    payment_types: Vec<PaymentType>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed<'a> {
    product_key: String,
    variant_key: Option<String>,
    r#type: Option<String>,
    #[serde(borrow)]
    price_in_credits: Option<&'a RawValue>,
}

impl Catalogue {
    /// An error says what to mend. What this accepts is stored, so it may only ever accept more.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let parts: Parts<'_> = json::object(bytes).map_err(|error| error.to_string())?;
        let none = json::value(b"[]").map_err(|error| error.to_string())?;
        let (config, menu, products_text) =
            (bare(parts.config), parts.menu.map_or(none, bare), parts.products.map_or(none, bare));
        let Config { decimal_places_credits, payment_types } =
            json::inner(config).map_err(|error| format!("config: {error}"))?;
        let places = decimal_places_credits
            .filter(|&places| places <= MAX_PLACES)
            .ok_or("config needs decimalPlacesCredits, from 0 to 8")?;
        if !menu.get().starts_with('[') {
            return Err("menu must be an array".to_owned());
        }
        let listed: Vec<&RawValue> =
            serde_json::from_str(products_text.get()).map_err(|_| "products must be an array")?;
        let read = |(index, product)| {
            Product::read(product, places).map_err(|why| format!("product {index}: {why}"))
        };
        let products: Vec<Product> = listed.into_iter().enumerate().map(read).collect::<Result<_, _>>()?;
        check_prices_agree(&products)?;
        let fields =
            parts.fields.map_or(Ok(Definitions::default()), |fields| Definitions::read(bare(fields)))?;
        let text = json::value(bytes).map_err(|error| error.to_string())?.to_owned();
        Ok(Self {
            text,
            config: config.to_owned(),
            menu: menu.to_owned(),
            products_text: products_text.to_owned(),
            fields,
            places,
            payment_types,
            products,
        })
    }

    /// An empty variant is the default: the one without a key, or else the first.
    pub(super) fn product(&self, key: &str, variant: &str) -> Option<&Product> {
        let variants = || self.products.iter().filter(|product| product.key == key);
        variants()
            .find(|product| product.variant == variant)
            .or_else(|| variants().next().filter(|_| variant.is_empty()))
    }
}

/// A snapshot has only the text.
impl Serialize for Catalogue {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.text.get())
    }
}

impl<'de> Deserialize<'de> for Catalogue {
    fn deserialize<D: Deserializer<'de>>(stored: D) -> Result<Self, D::Error> {
        Self::parse(String::deserialize(stored)?.as_bytes()).map_err(serde::de::Error::custom)
    }
}

impl Product {
    fn read(listed: &RawValue, places: u32) -> Result<Self, String> {
        let Listed { product_key, variant_key, r#type, price_in_credits } =
            json::inner(listed).map_err(|error| error.to_string())?;
        let price = || price_in_credits.and_then(|price| amount::parse(price, places).ok());
        let pricing =
            match r#type.as_deref().unwrap_or("Product") {
                "Product" => Pricing::Fixed(price().ok_or(format!(
                    "priceInCredits must be an amount with at most {places} decimal places"
                ))?),
                "CustomValueProduct" => Pricing::Custom,
                "Other" => Pricing::NotForSale,
                _ => return Err("type must be Product, CustomValueProduct or Other".to_owned()),
            };
        Ok(Self { key: product_key, variant: variant_key.unwrap_or_default(), pricing })
    }
}

/// The media type of an image, by its first bytes. SVG is not among them, since it can hold a script.
pub fn image_type(bytes: &[u8]) -> &'static str {
    match bytes {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [b'G', b'I', b'F', b'8', ..] => "image/gif",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
        [b'B', b'M', ..] => "image/bmp",
        _ => "application/octet-stream",
    }
}

/// A product may be listed once for each of its places in the menu, and at one price.
fn check_prices_agree(products: &[Product]) -> Result<(), String> {
    let mut prices = hashbrown::HashMap::new();
    for (index, Product { key, variant, pricing }) in products.iter().enumerate() {
        let price = if let Pricing::Fixed(price) = pricing { Some(*price) } else { None };
        if *prices.entry((key, variant)).or_insert(price) != price {
            return Err(format!(
                "product {index}: its productKey and variantKey are listed before, at another price"
            ));
        }
    }
    Ok(())
}

/// A part may come as its endpoint's whole answer, inside `data`.
fn bare(part: &RawValue) -> &RawValue {
    match json::inner(part) {
        Ok(Members(members)) if members.len() == 1 && members[0].0 == "data" => members[0].1,
        _ => part,
    }
}
