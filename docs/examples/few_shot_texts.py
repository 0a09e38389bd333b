"""Classifies a shop's messages from three examples of each class. It downloads a model of 90 MB."""

from bilevel_tasks import Labeller

examples = {
    "late delivery": ["My parcel still has not come", "Where is my order?", "The tracking page has not moved in days"],
    "refund": ["I want my money back", "Please pay back the second charge", "How do I return this and get repaid?"],
    "broken item": ["The mug came in pieces", "The lamp does not turn on", "There is a crack across the screen"],
    "account": ["I forgot my password", "How do I change my email address?", "Please delete my profile"],
}
messages = {
    "It should have arrived last Monday": "late delivery",
    "The handle fell off on the first day": "broken item",
    "I cannot log in any more": "account",
    "You billed me twice, please undo that": "refund",
}

labeller = Labeller.fit(examples, "sentence-transformers/all-MiniLM-L6-v2")  # `Labeller.tune` also trains the model
found = labeller.predict(list(messages))
for text, label, probability in found:
    print(f"{text:40} {label:15} {probability:.2f}")

labeller.save("shop-labeller")  # `Labeller.load` needs neither the examples nor the network
