"""A timeline's definitions, day by day. Records are lists of (day, code, number)."""


def treatment_on(t, dispensings, gap, stockpile):
    past = [record for record in dispensings if record[0] <= t]
    if not past:
        return "Untreated"
    latest = max(day for day, _, _ in past)
    drugs = {drug for day, drug, _ in past if day == latest}
    furthest = -1000
    for drug in drugs:
        out = -1000
        for day, _, supply in sorted(record for record in past if record[1] == drug):
            out = max(out, day) + max(supply, 1) if stockpile else max(out, day + max(supply, 1))
        furthest = max(furthest, out)
    return "Untreated" if t >= furthest + gap else "Several" if len(drugs) > 1 else drugs.pop()


def window(t, records, within):
    return [record for record in records if record[0] <= t and (within is None or record[0] >= t - within)]


def covariates_on(t, person, within):
    diagnoses = window(t, person["diagnoses"], within)
    values = [record for record in window(t, person["labs"], within) if record[2] == record[2]]
    latest = [value for day, _, value in values if day == max(record[0] for record in values)]
    return {
        "diabetes": any(code.startswith("E1") for _, code, _ in diagnoses),
        "visits": len({day for day, _, _ in diagnoses}),
        "level": sum(latest) / len(latest) if latest else float("nan"),
    }


def time_zero(person, washout):
    """The day, or None for someone who is left out."""
    zero = person["start"]
    if washout is not None:
        if not person["dispensings"]:
            return None
        zero = min(day for day, _, _ in person["dispensings"])
        if zero < person["start"] + washout or len({drug for day, drug, _ in person["dispensings"] if day == zero}) > 1:
            return None
    return zero if zero < min(person["end"], person["death"]) else None


def fate_on(t, person):
    """The code if follow-up ends on this day, and otherwise None."""
    if any(day == t and code == "I63" for day, code, _ in person["diagnoses"]):
        return 1
    return 2 if t == person["death"] else 0 if t == person["end"] else None


def patients(people, follow, washout, within, least, **episodes):
    rows = []
    for person in people:
        if (zero := time_zero(person, washout)) is None:
            continue
        t, first = zero + 1, treatment_on(zero, person["dispensings"], **episodes)
        while fate_on(t, person) is None and (
            follow == "all" or treatment_on(t, person["dispensings"], **episodes) == first
        ):
            t += 1
        history = sorted({code for _, code, _ in window(zero, person["diagnoses"], within)})
        row = {"id": person["id"], "time_zero": zero, "treatment": first, **covariates_on(zero, person, within)}
        rows.append(row | {"history": history, "stroke_days": t - zero, "stroke": fate_on(t, person) or 0})
    everything = [code for row in rows for code in row["history"]]
    return [row | {"history": [code for code in row["history"] if everything.count(code) >= least]} for row in rows]


def periods(people, days, naive_after, washout, within, **episodes):
    rows, closed = [], max(person["end"] for person in people)
    for person in people:
        t, period = time_zero(person, washout), 0
        while t is not None:
            row = {"id": person["id"], "period": period, "date": t}
            row |= {"treatment": treatment_on(t, person["dispensings"], **episodes), **covariates_on(t, person, within)}
            earlier = any(day <= t - days for day, _, _ in person["dispensings"])
            row |= {"naive": not earlier and t >= person["start"] + naive_after, "stroke": 0, "followed": 1.0}
            rows.append(row | {"lost": False})
            ends = [day for day in range(t + 1, t + days + 1) if fate_on(day, person) is not None]
            if ends and fate_on(ends[0], person):
                rows[-1]["stroke"] = fate_on(ends[0], person)
            elif ends:
                rows[-1] |= {"followed": (ends[0] - t) / days, "lost": person["end"] < closed}
            t, period = None if ends else t + days, period + 1
    return rows


def events(people, washout):
    rows = []
    for person in people:
        if (zero := time_zero(person, washout)) is not None:
            last = min(person["end"], person["death"])
            rows += [(person["id"], t - zero, 1) for t in range(zero + 1, last + 1) if fate_on(t, person) == 1]
            rows.append((person["id"], last - zero, 2 if person["death"] == last else 0))
    return [dict(zip(["id", "days", "stroke"], row, strict=True)) for row in rows]
