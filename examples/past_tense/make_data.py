"""Prints data.jsonl: short sentences to put in the past tense.

    python examples/past_tense/make_data.py > examples/past_tense/data.jsonl

No verb meets the same ending twice, so a held-out row is never a training row under another name.
"""

import itertools
import json
import random

NAMES = (
    "Anna", "Ben", "Clara", "David", "Emma", "Frank", "Grace", "Henry", "Jack", "Laura",
    "Mark", "Nina", "Oscar", "Paul", "Rosa", "Sam", "Alice", "Tom", "Maria", "Peter",
)  # fmt: skip
# Verbs as present/past, and the endings that suit them all.
PHRASES = (
    (
        "walks/walked goes/went runs/ran drives/drove returns/returned rushes/rushed comes/came "
        "moves/moved",
        "to town, to the park, to the beach, to the farm, to the lake, to the city, to the river, "
        "to the hotel",
    ),
    (
        "lives/lived works/worked stays/stayed studies/studied teaches/taught arrives/arrived "
        "sings/sang waits/waited",
        "in Paris, in London, in Rome, in Berlin, in Spain, in Japan, in Boston, in India",
    ),
    (
        "cooks/cooked eats/ate serves/served orders/ordered tastes/tasted makes/made "
        "prepares/prepared shares/shared",
        "the rice, the fish, the soup, a pizza, the pasta, a cake, the chicken, a salad",
    ),
    (
        "writes/wrote sends/sent signs/signed prints/printed receives/received copies/copied "
        "finishes/finished checks/checked",
        "a letter, a poem, the report, a note, the form, a story, the list, an essay",
    ),
    (
        "opens/opened closes/closed locks/locked paints/painted breaks/broke fixes/fixed "
        "pushes/pushed touches/touched",
        "the door, the box, the window, the gate, the drawer, the chest, the cage, the safe",
    ),
    (
        "buys/bought sells/sold finds/found loses/lost wants/wanted needs/needed takes/took "
        "drops/dropped",
        "a ticket, a coin, the key, a hat, a map, the ring, a pen, the phone",
    ),
    (
        "calls/called helps/helped meets/met visits/visited thanks/thanked invites/invited "
        "pays/paid follows/followed",
        "a friend, the doctor, the teacher, a neighbor, the driver, the nurse, a student, the chef",
    ),
    (
        "sees/saw watches/watched feeds/fed hears/heard chases/chased catches/caught draws/drew "
        "saves/saved",
        "the birds, the dog, a cat, the horse, a rabbit, the ducks, a fox, the sheep",
    ),
    (
        "likes/liked loves/loved hates/hated enjoys/enjoyed misses/missed remembers/remembered "
        "describes/described records/recorded",
        "the film, the game, the show, the concert, the party, the race, the song, the lesson",
    ),
    (
        "cleans/cleaned builds/built rents/rented owns/owned enters/entered leaves/left "
        "designs/designed repairs/repaired",
        "a house, the shop, a boat, the garage, a cabin, the barn, the office, the kitchen",
    ),
)


def rows(seed: int = 0) -> list[dict[str, str]]:
    rng = random.Random(seed)
    made = []
    for verbs, endings in PHRASES:
        for verb, ending in itertools.product(verbs.split(), endings.split(", ")):
            name = rng.choice(NAMES)
            present, past = (f"{name} {form} {ending}." for form in verb.split("/"))
            made.append({"question": f"Change to past tense: {present}", "answer": past})
    rng.shuffle(made)
    return made


if __name__ == "__main__":
    for row in rows():
        print(json.dumps(row))
