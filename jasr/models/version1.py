"""Reading version 1 of the model format, by converting the field of each method into a registered part."""

from typing import Any


def _part(name: str, **fields: Any) -> dict[str, Any]:
    return {"$part": name, **fields}


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The manifest's fields as version 2 has them. The arrays keep their names."""
    model, front_end = dict(stored), stored["front_end"]
    gmm, normalize, transforms = model.pop("gmm"), front_end["normalize"], []
    if front_end["bank"]:
        transforms.append(_part("transform:splice", **front_end["bank"]))
    if normalize == "two_means":
        transforms.append(_part("transform:two_means", targets=front_end["two_means"]))
    elif normalize != "none":
        fields = {"per": normalize, "variance": front_end["normalize_variance"], "prior": front_end["prior"]}
        transforms.append(_part("transform:normalization", **fields))
    transforms.append(_part("transform:projection", matrix=front_end["projection"]))
    maps = [_part("transform:fmllr", **fields) for fields in model.pop("corpus_warps")]
    if of_speaker := model.pop("corpus_warp_of_speaker"):
        transforms.append(_part("transform:corpus_fmllr", transforms=maps, of_speaker=of_speaker))
    if fixed := model.pop("warp"):
        transforms.append(_part("transform:fmllr", **fixed))
    if adaptation := model.pop("speaker_adaptation"):
        names = ("first_pass", "target")
        scorers = {name: _part("scorer:gaussians", gmm=adaptation[name] or gmm) for name in names}
        transforms.append(_part("transform:speaker_fmllr", **adaptation | scorers))
    model["front_end"] = {"analysis": front_end["analysis"], "transforms": transforms}
    model["scorer"] = _part("scorer:gaussians", gmm=gmm)
    if instances := model.pop("instances"):
        model["scorer"] = _part("scorer:clustered", gmm=gmm, instances=instances)
    if prediction := dict(model.pop("prediction") or {}):
        prior = {name: prediction.pop(name) for name in ("prior", "loadings")}
        model["scorer"] = _part("scorer:predictive", gmm=gmm, **prior)
        model["search"] = _part("search:predictive", **prediction)
    return model
