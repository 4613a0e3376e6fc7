//! A tenant's cashless readers, catalogue and images.

use serde::{Deserialize, Serialize};
use tillwire_protocols::Context;
use tillwire_protocols::cashless::{Catalogue, image_type};
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, Reader, ReaderProfile};

use super::page::Page;
use super::{body, check_name, check_secret, is_label, put_based, require, secret, tenant};

/// Every core keeps the catalogue and the images in memory.
const MAX_CATALOGUE_BYTES: usize = 4 * 1024 * 1024;
const MAX_IMAGE_BYTES: usize = 2 * 1024 * 1024;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Put {
    username: String,
    password: Option<String>,
    reader_key: Option<String>,
    may_accredit: Option<bool>,
    active: Option<bool>,
    site_name: Option<String>,
    unit_name: Option<String>,
    /// What `GET` answers can be sent back.
    device_id: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct View<'a> {
    device_id: &'a str,
    username: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    password: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reader_key: Option<String>,
    may_accredit: bool,
    active: bool,
    site_name: &'a str,
    unit_name: &'a str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ImageView<'a> {
    id: &'a str,
    url: String,
    content_type: &'static str,
    bytes: usize,
}

pub fn list_readers(cx: &Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    Ok(page.answer(
        tenant(cx)?.readers.range::<str, _>(page.range()).map(|(id, reader)| view(id, reader)),
        |view| view.device_id,
    ))
}

pub fn get_reader(
    cx: &Context<'_>,
    device_id: &str,
    [password, reader_key]: [Option<String>; 2],
) -> Result<Step, Problem> {
    let reader = tenant(cx)?
        .readers
        .get(device_id)
        .ok_or_else(|| Problem::new(404, "the tenant has no such reader"))?;
    Ok(Response::json(200, &View { password, reader_key, ..view(device_id, reader) }).into())
}

pub fn put_reader(cx: &mut Context<'_>, request: &Request<'_>, device_id: &str) -> Result<Step, Problem> {
    check_name(device_id)?;
    let put: Put = body(request)?;
    require(
        put.device_id.as_ref().is_none_or(|repeated| repeated == device_id),
        "`deviceId` differs from the path",
    )?;
    require(
        !put.username.is_empty() && is_label(&put.username, 128) && !put.username.contains(':'),
        "`username` has 1 to 128 bytes, and no colon",
    )?;
    check_secret("password", put.password.as_ref())?;
    check_secret("readerKey", put.reader_key.as_ref())?;
    require(
        [&put.site_name, &put.unit_name].into_iter().flatten().all(|name| is_label(name, 256)),
        "a name has at most 256 bytes, and no control character",
    )?;
    let device_id = device_id.to_owned();
    put_based(cx, "PUT /admin/v1/tenants/{tenant}/readers/{deviceId}", move |cx| {
        let old = tenant(cx)?.readers.get(&device_id).cloned();
        let (new_password, password) =
            secret(cx, put.password.as_ref(), old.as_ref().map(|old| old.profile.password));
        let (new_key, reader_key) =
            secret(cx, put.reader_key.as_ref(), old.as_ref().map(|old| old.profile.reader_key));
        require(password != reader_key, "`readerKey` must differ from `password`, which tills know")?;
        let profile = ReaderProfile {
            username: put.username.clone(),
            password,
            reader_key,
            may_accredit: put.may_accredit.unwrap_or(false),
            active: put.active.unwrap_or(true),
            site_name: put.site_name.clone().unwrap_or_default(),
            unit_name: put.unit_name.clone().unwrap_or_default(),
        };
        let device_id = device_id.clone();
        let amendment = Amendment::SetReader {
            device_id: device_id.clone(),
            profile: Some(profile),
            based_on: old.map(|old| old.version),
        };
        Ok((amendment, move |cx: &mut Context<'_>| get_reader(cx, &device_id, [new_password, new_key])))
    })
}

pub fn get_catalogue(cx: &Context<'_>) -> Result<Step, Problem> {
    let catalogue =
        tenant(cx)?.catalogue.as_ref().ok_or_else(|| Problem::new(404, "the tenant has no catalogue"))?;
    Ok(Response::json(200, &catalogue.text).into())
}

pub fn put_catalogue(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    tenant(cx)?;
    require(request.body.len() <= MAX_CATALOGUE_BYTES, "a catalogue has at most 4 MiB")?;
    Catalogue::parse(request.body).map_err(|why| Problem::new(400, why))?;
    let amendment = Amendment::SetCatalogue { text: request.body.to_vec() };
    Ok(super::put(cx, "PUT /admin/v1/tenants/{tenant}/cashless", amendment, |cx, _| get_catalogue(cx)))
}

pub fn list_images(cx: &Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    Ok(page.answer(
        tenant(cx)?.images.range::<str, _>(page.range()).map(|(id, bytes)| image_view(id, bytes)),
        |view| view.id,
    ))
}

pub fn get_image(cx: &Context<'_>, id: &str) -> Result<Step, Problem> {
    let bytes =
        tenant(cx)?.images.get(id).ok_or_else(|| Problem::new(404, "the tenant has no such image"))?;
    Ok(Response::bytes(200, image_type(bytes), bytes.to_vec()).into())
}

pub fn put_image(cx: &mut Context<'_>, request: &Request<'_>, id: &str) -> Result<Step, Problem> {
    tenant(cx)?;
    check_name(id)?;
    require((1..=MAX_IMAGE_BYTES).contains(&request.body.len()), "the body is the image, of at most 2 MiB")?;
    let (answer, amendment) = (
        Response::json(200, &image_view(id, request.body)),
        Amendment::SetImage { id: id.to_owned(), bytes: request.body.to_vec() },
    );
    Ok(super::put(cx, "PUT /admin/v1/tenants/{tenant}/cashless/images/{id}", amendment, |_, _| {
        Ok(answer.into())
    }))
}

fn view<'a>(device_id: &'a str, Reader { profile, .. }: &'a Reader) -> View<'a> {
    let ReaderProfile { username, may_accredit, active, site_name, unit_name, .. } = profile;
    View {
        device_id,
        username,
        password: None,
        reader_key: None,
        may_accredit: *may_accredit,
        active: *active,
        site_name,
        unit_name,
    }
}

fn image_view<'a>(id: &'a str, bytes: &[u8]) -> ImageView<'a> {
    ImageView { id, url: format!("/api/image/v4/{id}"), content_type: image_type(bytes), bytes: bytes.len() }
}
