"""What every stream of `target` messages must hold to."""


def live_targets(results):
    """The latest result of each target that stands, by its id. Fails at the first message that breaks a rule."""
    live, withdrawn = {}, set()
    for result in (each for each in results if each.topic == "target"):
        fields, target_id = result.fields, result.fields["id"]
        assert target_id not in withdrawn, f"{target_id} is used again after its withdrawal"
        if "withdrawn" not in result.flags:
            live[target_id] = result
            continue
        assert target_id in live, f"{target_id} is withdrawn but was never listed"
        del live[target_id]
        withdrawn.add(target_id)
        assert fields["reason"], f"{target_id} is withdrawn with no reason"
        heirs = live if fields["reason"] == "merged" else [None]
        assert fields["merged_into"] in heirs, f"{target_id} goes as {fields['reason']} into {fields['merged_into']}"
    return live
