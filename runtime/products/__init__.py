"""What is made of a placed folder: depth, a cloud, a plan, perspective faces and a tour."""
